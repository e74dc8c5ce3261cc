"""The HJB solver, against exact solutions, the reference values and simulation."""

import numpy as np
import pytest
from support import VACCINATION, observed_order

import stochepi as se
from benchmarks import reliability
from benchmarks.hjb import SEIR
from stochepi import limits

POINTS = {"S": np.array([90, 80, 50, 60, 150]), "I": np.array([5, 20, 10, 40, 10])}
STEERED = se.Model(
    {"x": 1}, {"s": 0.5}, {"u": (-np.inf, np.inf)}, drift={"x": "u"}, noise={"W": {"x": "s"}}, signed=["x"]
)
WANDERING = se.Model({"x": 0.3}, noise={"W": {"x": 0.5}})
DEMOGRAPHIC = se.Problem(
    se.Model(
        {"S": 180, "I": 10},
        controls={"u": (0, 0.1)},
        flows=["S -> I: 0.002*S*I", "I ->: 0.15*I", "S ->: u*S"],
        noise="demographic",
    ),
    cost="I + 2000*u**2",
    discount=0.02,
)


def agrees_with_simulation(solution, paths=20_000):
    check = se.evaluate(solution.problem, solution.policy, paths=paths, seed=1)
    assert abs(check.mean - solution.cost) <= 3 * check.sem + solution.error
    return check


def test_the_reference_values_hold_by_default(logistic):
    np.testing.assert_allclose(logistic.value(**POINTS), [291.415, 510.738, 191.394, 465.010, 625.137], rtol=1e-3)
    np.testing.assert_allclose(logistic.policy(**POINTS)["Y"], [2.558, 0.896, 2.312, 1.009, 0], atol=0.03)
    assert abs(logistic.cost - 291.415) <= logistic.error <= 1e-3 * logistic.cost and logistic.converged


def test_simulation_confirms_the_cost_and_shows_the_exits(logistic):
    check = logistic.check
    assert abs(check.mean - logistic.cost) < 3 * check.sem
    assert check.exits["I.low"] == pytest.approx(0.61, abs=0.015) and sum(check.exits.values()) == pytest.approx(1)
    assert 10 < check.duration < 20


def test_the_exit_time_is_exact():
    solution, x = se.solve(se.Problem(WANDERING, cost=1, domain={"x": (0, 2)})), np.linspace(0.1, 1.9, 7)
    np.testing.assert_allclose(solution.value(x=x), x * (2 - x) / 0.25, rtol=1e-3)


def test_the_discounted_regulator_is_exact():
    solution, x = se.solve(se.Problem(STEERED, cost="x**2 + u**2", discount=0.3)), np.array([-1, 0, 0.5, 1])
    p = (np.sqrt(0.09 + 4) - 0.3) / 2
    np.testing.assert_allclose(solution.value(x=x), p * x**2 + 0.25 * p / 0.3, rtol=1e-3)
    np.testing.assert_allclose(solution.policy(x=x)["u"], -p * x, atol=0.01)


def test_the_regulator_to_a_horizon_is_exact():
    solution = se.solve(se.Problem(STEERED, cost="x**2 + u**2", horizon=2))
    for t in (0, 1, 1.5):
        assert solution.value(x=1, t=t) == pytest.approx(np.tanh(2 - t) + 0.25 * np.log(np.cosh(2 - t)), rel=1e-3)
        assert solution.policy(x=1, t=t)["u"] == pytest.approx(-np.tanh(2 - t), abs=0.01)


@pytest.mark.parametrize("correlation", [0, 0.6, -0.9])
def test_a_manufactured_value_converges_at_second_order(correlation):
    # v = sin(x) exp(y), and the cost makes it the solution, with u = -v_x / 2.
    v, vx = "sin(x)*exp(y)", "cos(x)*exp(y)"
    model = se.Model(
        {"x": 0.5, "y": 0.5},
        {"c": correlation},
        {"u": (-9, 9)},
        drift={"x": "u + y", "y": "-x"},
        noise={"A": {"x": 0.6, "y": "0.4*c"}, "B": {"y": "0.4*sqrt(1 - c**2)"}},
        signed=["x", "y"],
    )
    cost = f"u**2 + ({vx})**2/4 - y*{vx} + x*{v} + 0.18*{v} - 0.08*{v} - 0.24*c*{vx}"
    problem, errors = se.Problem(model, cost=cost, exit_cost=v, domain={"x": (0, 1), "y": (0, 1)}), []
    for n in (65, 129, 257):
        data = se.solve(problem, grid=n).data
        errors.append(float(abs(data.value - np.sin(data.x) * np.exp(data.y)).max()))
    assert observed_order(errors) > 1.8 and errors[-1] < 2e-6


def test_time_steps_are_second_order():
    model = se.Model({"x": 1}, drift={"x": "cos(t)"}, noise={"W": {"x": 0.5}}, signed=["x"])
    problem = se.Problem(model, terminal_cost="sin(x)", horizon=2, domain={"x": (-6, 8)})
    errors = [abs(se.solve(problem, grid=n).cost - np.sin(1 + np.sin(2)) * np.exp(-0.25)) for n in (129, 257, 513)]
    assert observed_order(errors) > 1.8 and errors[-1] < 2e-4


def test_schedules_and_events_are_met_exactly():
    model = se.Model({"S": 1000}, flows=["S ->: 0.5*S*(100 <= t < 101)"], events=[{"at": 200, "set": {"S": "S/2"}}])
    assert se.solve(se.Problem(model, terminal_cost="S", horizon=365), method="hjb").cost == pytest.approx(
        303.265, rel=1e-3
    )


def test_reflection_exit_costs_and_maximising():
    problem = se.Problem(WANDERING, cost=-1, exit_cost="7*x", domain={"x": (0, 1)}, reflect=["x.low"], maximize=True)
    with_wall = se.solve(problem)
    assert with_wall.cost == pytest.approx(7 - (1 - 0.09) / 0.25, rel=1e-3)
    agrees_with_simulation(with_wall)


def test_a_wall_that_shapes_the_answer_is_warned_of():
    with pytest.warns(se.StochepiWarning, match=r"reflecting edge x\.high = 0\.5"):
        se.solve(se.Problem(WANDERING, cost="x", domain={"x": (0, 0.5)}, reflect=["x"], discount=1))


def test_two_engines_give_one_answer():
    assert se.solve(VACCINATION, method="hjb", tol=5e-3).cost == pytest.approx(0.71116, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (se.load("sir-logistic-shared"), {"tol": 3e-3}),
        (se.load("sir-saturated"), {"grid": 129}),
        (DEMOGRAPHIC, {}),
        (SEIR, {"grid": 33}),
    ],
    ids=["shared", "saturated", "demographic", "three states"],
)
def test_the_value_is_what_its_policy_costs_and_no_constant_does_better(problem, settings):
    solution = se.solve(problem, **settings)
    check = agrees_with_simulation(solution)
    constant = se.evaluate(problem, se.best_constant(problem, paths=1024), paths=20_000, seed=1, dt=check.attrs["dt"])
    assert check.mean < constant.mean and solution.error < 0.1 * solution.cost


@pytest.mark.slow
@pytest.mark.parametrize("eps", [0, 1e-5])
def test_little_or_no_noise_converges(eps):
    solution = se.solve(se.load("sir-logistic").replace(eps=eps), tol=0.01)
    assert solution.converged
    agrees_with_simulation(solution, 200)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"cost": "I + 150*u"},
        {"cost": "I + 3*(exp(20*u) - 1)"},
        {"controls": {"u": (0, "min(0.1, 5/max(S, 1))")}},
        {"controls": {"u": (0, 0.1), "v": (0, 0.5)}, "cost": "I + 2000*(u + v/10)**2 + 50*v**2", "contact": "(1 - v)"},
    ],
    ids=["bang-bang", "neither", "moving bounds", "two controls, one in the noise"],
)
def test_other_costs_and_controls_agree_with_simulation(changes):
    flows = [f"S -> I: 0.002*S*I*{changes.get('contact', 1)}", *DEMOGRAPHIC.model.flows[1:]]
    model = se.Model(
        **DEMOGRAPHIC.model.to_dict() | {"flows": flows, "controls": changes.get("controls", {"u": (0, 0.1)})}
    )
    solution = se.solve(se.Problem(model, cost=changes.get("cost", DEMOGRAPHIC.cost), discount=0.1), grid=129)
    check = agrees_with_simulation(solution)
    for u in (0, 0.03, 0.1):
        assert check.mean < se.evaluate(solution.problem, {"u": u}, paths=4000, seed=1, dt=0.05).mean


def test_an_infection_that_only_control_can_end_has_a_value():
    flows = ["-> I: 0.3*I*(1 - I/1000)", "I ->: (0.2 + u)*I"]
    model = se.Model({"I": 10}, controls={"u": (0, 1)}, flows=flows, noise="demographic")
    agrees_with_simulation(se.solve(se.Problem(model, "I + 100*u**2", domain={"I": (0, 1000)}, reflect=["I.high"])))


def test_controls_that_tie_converge_on_the_residual():
    solution = se.solve(se.load("sir-logistic").replace(w=0), tol=0.01)
    assert solution.converged and solution.cost < 291
    agrees_with_simulation(solution)


@pytest.mark.parametrize("keywords", [{}, {"domain": {"x": (0, 9)}, "reflect": ["x.low"]}])
def test_a_process_that_never_exits_has_no_value(keywords):
    with pytest.raises(se.SolveError, match="horizon or a discount"):
        se.solve(se.Problem(se.Model({"x": 2}, drift={"x": "1 - x"}), cost=1, **keywords))


@pytest.mark.parametrize(
    ("problem", "settings", "words"),
    [
        (se.load("seir-hcd"), {"method": "hjb"}, 'constraints. Use method="direct"'),
        (se.load("sirvd-average"), {"method": "hjb"}, "up to three states"),
        (se.Problem(WANDERING, cost="lag(x, 1)", horizon=2), {"method": "hjb"}, 'delays. Use method="network"'),
        (se.load("sir-logistic"), {"grid": 10**5}, "over the limit"),
        (se.load("sir-logistic").replace(cost="log(50 - I)"), {}, "cost: became NaN"),
    ],
)
def test_what_a_grid_cannot_take_is_refused(problem, settings, words):
    with pytest.raises(se.ModelError, match=words):
        se.solve(problem, **settings)


def test_a_tolerance_that_is_not_met_is_warned_of():
    with pytest.warns(se.StochepiWarning, match="was not met"):
        assert not se.solve(se.load("sir-logistic"), grid=33, tol=1e-6).converged


def test_threads_change_no_bit():
    one, two = (se.solve(se.load("sir-logistic"), grid=513, workers=n) for n in (1, 2))
    assert one == two


def test_a_policy_over_time_stays_within_its_memory(monkeypatch):
    monkeypatch.setattr(limits, "POLICY_BYTES", 400_000)
    solution = se.solve(se.Problem(STEERED, cost="x**2 + u**2", horizon=2), grid=513)
    assert solution.data.value.nbytes + solution.data.u.nbytes <= 400_000
    assert solution.value(x=1, t=1) == pytest.approx(np.tanh(1) + 0.25 * np.log(np.cosh(1)), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 8, 15, 18, 21, 33, 39])
def test_the_error_covers_a_better_answer(seed):
    ending, share, _ = reliability.trial(seed, tol=0.02, finest=257)
    assert ending == "converged" and share <= 1
