"""HJB for the jump process, against exact values and plain dynamic programming on every state."""

import numpy as np
import pytest
from support import lockdown, observed_order

import stochepi as se
from benchmarks.lattice import Lattice, exact_cost

SQUARE, LINEAR = "I + N/10*u**2", "I + N/10*u"


def model(states, flows, top=1, **more):
    return se.Model(states, controls={"u": (0, top)}, flows=flows, noise="demographic", **more)


def assert_covers(solution, truth, tol=1e-3):
    assert abs(solution.cost - truth) <= solution.error <= tol * abs(truth) and solution.converged


@pytest.mark.parametrize(
    ("people", "ill", "cost", "truth"),
    [
        (30, 2, SQUARE, 37.016424),
        (200, 5, SQUARE, 262.69692),
        (1000, 10, SQUARE, 1550.2530),
        (5000, 10, SQUARE, 7424.5499),
        (30, 2, LINEAR, 41.906519),
        (200, 5, LINEAR, 318.57890),
        (1000, 10, LINEAR, 1933.5148),
        (5000, 10, LINEAR, 9358.7155),
        (5000, 10, "I + N/2*u**2", 22044.158),
        (30000, 2, "I + N*u**2", 106120.31),
    ],
)
def test_a_lockdown_costs_what_the_exact_lattice_says(people, ill, cost, truth):
    assert_covers(se.solve(lockdown(people, ill, cost)), truth, 1e-3 if people > 200 else 2e-6)


@pytest.mark.parametrize("people", [20, 57, 140])
def test_an_edge_stops_the_process_on_reaching_it(people):
    problem = lockdown(people, 5, SQUARE).replace(domain={"I": (1, "N")})
    assert_covers(se.solve(problem), exact_cost(problem), 2e-6)


@pytest.mark.slow
def test_the_value_and_the_policy_are_right_everywhere_on_a_graded_grid():
    problem = lockdown(300, 10, "I + N/2*u**2")
    lattice, solution = Lattice(problem), se.solve(problem, grid=129)
    value, running = lattice.value(), ~lattice.stopped & (lattice.states[:, 1] < 200)
    states = dict(zip("SI", lattice.states[running].T, strict=True))
    np.testing.assert_allclose(solution.value(**states), value[running], rtol=3e-3)
    np.testing.assert_allclose(
        solution.policy(**states)["u"], lattice.best(value, lattice.parabola())[1][running], atol=5e-3
    )


def test_a_graded_grid_converges_at_third_order():
    errors = [abs(se.solve(lockdown(30000, 2, "I + N*u**2"), grid=n).cost - 106120.31) for n in (65, 129, 257)]
    assert observed_order(errors) > 2.7


@pytest.mark.slow
def test_among_a_billion_a_few_cases_are_a_branching_process():
    # Susceptibles never run short under a lockdown, so one state with linear rates gives the answer.
    alone = model({"I": 10}, ["-> I: 0.5*(1 - u)*I", "I ->: 0.2*I"], 0.8)
    truth = exact_cost(se.Problem(alone, "I + 1e8*u**2", domain={"I": (0, 3000)}, reflect=["I.high"]))
    assert_covers(se.solve(lockdown(1e9, 10, SQUARE)), truth)


@pytest.mark.parametrize("people", [1e4, 1e9])
def test_an_outbreak_that_cannot_grow_is_right_beside_far_larger_values(people):
    # Each case lasts 5 and leads to 0.8 more.
    small = model({"S": people - 1, "I": 1}, [f"S -> I: 0.16*(1 - u)*S*I/{people}", "I ->: 0.2*I"], 0)
    solution = se.solve(se.Problem(small, "I", domain={"I": (0, np.inf)}))
    assert solution.cost == pytest.approx(25, rel=1e-3 + 200 / people) and solution.error < 0.025


def test_an_exit_may_take_a_hundred_million_units_of_time():
    births, n = 2 * np.arange(101) * (1 - np.arange(101) / 100), np.arange(101)
    step_down = np.zeros(102)  # the mean time from n cases to n - 1
    for k in range(100, 0, -1):
        step_down[k] = (1 + births[k] * step_down[k + 1]) / n[k]
    sis = se.Model({"I": 5}, flows=["-> I: 2*I*(100 - I)/100", "I ->: I"], noise="demographic")
    assert_covers(se.solve(se.Problem(sis, cost=1, domain={"I": (0, np.inf)})), step_down[:6].sum())


PROBLEMS = {
    "slow exits in two states": se.Problem(
        model({"S": 110, "I": 10, "R": 0}, ["S -> I: 2.6*S*I/120", "I -> R: (1 + u)*I", "R -> S: 1.5*R"], 0.1),
        "1 + 1e-3*u**2",
        domain={"I": (0, np.inf)},
    ),
    "a horizon and a season": se.Problem(
        model({"S": 36, "I": 4}, ["S -> I: 0.5*(1 + 0.5*cos(t/3))*(1 - u)*S*I/40", "I ->: 0.2*I"]),
        "I + 9*u**2",
        terminal_cost="10*(I > 0)",
        horizon=20,
    ),
    "the chance of staying under a cap": se.Problem(
        model({"S": 95, "I": 5}, ["S -> I: 0.5*S*I/100", "I ->: 0.2*I", "S ->: u*(S > 0)"], 2),
        "-0.002*u**2",
        exit_cost="I == 0",
        domain={"I": (0, 14.5)},
        maximize=True,
    ),
    "clusters and a wall": se.Problem(
        model({"I": 3}, ["-> 5 I: 0.3*(1 - u)", "2 I ->: 0.02*I*(I - 1)"]),
        "I + 4*u**2",
        discount=0.1,
        domain={"I": (0, 12.5)},
        reflect=["I"],
    ),
    "a switch": se.Problem(
        model({"I": 3, "on": 0, "off": 1}, ["-> I: 1 + 3*on", "I ->: (0.2 + u)*I", "on -> off: on", "off -> on: 0.3"]),
        "I + 20*u**2",
        discount=0.1,
        domain={"I": (0, 60)},
        reflect=["I"],
    ),
    "three states": se.Problem(
        model({"S": 28, "E": 0, "I": 2}, ["S -> E: 0.6*(1 - u)*S*I/30", "E -> I: 0.3*E", "I ->: 0.2*I"]),
        "I + 10*u**2",
        discount=0.01,
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.filterwarnings("ignore:The reflecting edge")
def test_any_small_problem_costs_what_plain_dynamic_programming_says(name):
    assert_covers(se.solve(PROBLEMS[name]), exact_cost(PROBLEMS[name]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "grid"),
    [
        (PROBLEMS["three states"].replace(S=48), 25),
        (
            se.Problem(
                model({"I": 30}, ["-> 5 I: 0.1*I*(1 - u)", "I ->: 0.2*I + I**2/2000"]),
                "I + 400*u**2",
                discount=0.05,
                domain={"I": (0, 2000)},
            ),
            129,
        ),
    ],
    ids=["three states", "clusters"],
)
def test_the_error_of_a_graded_grid_is_measured_against_the_jump_process(problem, grid):
    solution, truth = se.solve(problem, grid=grid), exact_cost(problem)
    assert abs(solution.cost - truth) <= min(solution.error, 0.02 * truth)


def test_a_grid_that_is_too_coarse_for_slow_exits_says_so():
    with pytest.warns(se.StochepiWarning, match="Exits are too rare"):
        assert not se.solve(PROBLEMS["slow exits in two states"], grid=49).converged


def test_a_grid_that_is_too_coarse_for_so_many_people_says_so():
    with pytest.warns(se.StochepiWarning, match="too many people"):
        assert not se.solve(lockdown(1e9, 10, SQUARE), grid=9).converged


def test_an_automatic_wall_counts_towards_the_error():
    # Each case lasts 5 and leads to 0.9 more, so rare large outbreaks matter.
    branching = se.Model({"I": 1}, flows=["-> I: 0.18*I", "I ->: 0.2*I"], noise="demographic")
    assert_covers(se.solve(se.Problem(branching, "I", domain={"I": (0, np.inf)})), 50)


def test_starts_and_events_are_rounded_at_random_and_keep_their_total():
    pair = se.Model(
        {"A": 2.5, "B": 2.5},
        flows=["A ->: A", "B ->: B"],
        events=[{"at": 1, "set": {"A": "A/2"}}],
        noise="demographic",
    )
    # A and B start as (2, 3) or (3, 2), so their product has mean 6, and not 6.25.
    assert_covers(se.solve(se.Problem(pair, terminal_cost="A*B", horizon=1.5)), 6 * np.exp(-3) / 2)


def test_a_state_that_no_flow_touches_stays_real():
    fading = se.Model({"I": 20, "x": 0.7}, flows=["I ->: x*I"], drift={"x": "-0.5*x"}, noise="demographic")
    solution = se.solve(se.Problem(fading, terminal_cost="I > 0", horizon=4).replace(I=2))
    assert_covers(solution, 1 - (1 - np.exp(-1.4 * (1 - np.exp(-2)))) ** 2)


def test_a_rate_that_turns_negative_runs_its_flow_backwards():
    def cost(*flows):
        both = model({"X": 5}, ["-> X: 2", "X ->: u*X", *flows])
        return se.Problem(both, "X + 9*u**2", discount=0.2, domain={"X": (0, 40)}, reflect=["X"])

    truth = exact_cost(cost("-> X: max(8 - X, 0)", "X ->: max(X - 8, 0)"))
    assert_covers(se.solve(cost("-> X: 8 - X")), truth)


@pytest.mark.parametrize("high", [2, 9])
def test_a_start_on_an_exit_pays_at_once(high):
    problem = se.Problem(lockdown(20, 1, SQUARE).model, "I", exit_cost="S", domain={"I": (1, high)})
    assert se.solve(problem).cost == 19


def test_a_model_that_is_no_jump_process_gets_the_diffusion_and_a_warning():
    drifting = se.Model({"X": 500}, flows=["X ->: X"], drift={"X": 500}, noise="demographic")
    with pytest.warns(se.StochepiWarning, match="drift of 'X'"):
        assert se.solve(se.Problem(drifting, "X", discount=1)).cost == pytest.approx(500, rel=1e-3)


def test_a_diffusion_of_few_people_is_warned_of():
    with pytest.warns(se.StochepiWarning, match='noise="demographic"'):
        se.solve(lockdown(50, 2, SQUARE, noise="diffusion"))


@pytest.mark.slow
def test_a_policy_of_whole_people_is_saved_and_simulated_as_it_is(tmp_path):
    solution = se.solve(lockdown(5000, 10, "I + N/2*u**2"))
    solution.save(tmp_path / "s.nc")
    assert se.open_solution(tmp_path / "s.nc") == solution
    runs = se.simulate(solution.problem.model, 60, dt=0.5, paths=50, seed=1, policy=solution.policy, times=range(61))
    np.testing.assert_allclose(runs.u, solution.policy(S=runs.S, I=runs.I)["u"], atol=1e-9)
    assert abs(solution.check.mean - solution.cost) < 3 * solution.check.sem + solution.error


def test_threads_change_no_bit_of_a_jump_process():
    one, two = (se.solve(lockdown(1e5, 10, SQUARE), grid=385, workers=n) for n in (1, 2))
    assert one == two


@pytest.mark.slow
def test_a_wall_that_infections_press_on_does_not_spoil_fine_grids():
    flows = ["S -> I: 0.256*(1 - u)*S*I/N", "I ->: 0.1236*I", "-> S: 0.0106*max(N - S - I, 0)", "S ->: 0.00106*S"]
    births = model({"S": 342_116, "I": 1935}, flows, top=0.847, parameters={"N": 344_051})
    walls = {"domain": {"S": (0, "1.5*N"), "I": (1, "1.5*N")}, "reflect": ["S", "I.high"]}
    problem = se.Problem(births, cost="I + 0.0421*N*u**2", discount=0.01, **walls)
    solution = se.solve(problem, grid=513, tol=0.01)
    check = se.evaluate(problem, solution.policy, paths=1000, seed=1)
    assert solution.converged and abs(check.mean - solution.cost) < 3 * check.sem + solution.error
