"""The iteration: that it descends, where it used to fail, and that a wrong answer is refused."""

import dataclasses

import numpy as np
import pytest
import scipy.integrate
from support import lockdown

import stochepi as se
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.pde import grid_refinement
from stochepi.pde.equation import GridEquation
from stochepi.pde.krylov import gmres
from stochepi.pde.reduction import reduce_problem
from stochepi.pde.threads import ThreadPool

SCALED_NOISE = se.Problem(
    se.Model(
        {"S": 0.998, "I": 0.002},
        controls={"u": (0, 0.8)},
        flows=["S -> I: 0.5*(1 - u)*S*I", "I ->: 0.2*I"],
        noise={"W": {"S": "-0.2*(1 - u)*S*I", "I": "0.2*(1 - u)*S*I"}},
    ),
    cost="I + 0.1*u**2",
    horizon=100,
)


@pytest.mark.parametrize("noise", ["demographic", "diffusion"])
@pytest.mark.parametrize("cost", ["I + N/2*u**2", "I + N/10*u", "I + N/50*exp(4*u)"])
def test_no_policy_costs_more_than_the_one_before_at_any_node(noise, cost):
    problem = lockdown(60, 5, cost, noise)
    reduced = reduce_problem(equations_of(problem.model), objective_of(problem))
    options = grid_refinement.GridOptions(33, 1e-3, 1, lambda _: None)
    refinement = grid_refinement.Refinement(reduced, {"S": (0, 60), "I": (0, 60)}, options)
    equation = GridEquation(refinement.hamiltonian, refinement._grid(33), ThreadPool(1))
    equation.operator.prefer_lu()
    equation.pose(0.01)
    costs = []
    for _ in range(25):
        equation.improve()
        equation.operator.rebuild()
        equation.v += equation.operator.invert()
        costs.append(equation.v.copy())
    rounding = 1e-6 * costs[0].max()
    assert np.diff(costs, axis=0).max() < rounding and abs(costs[-1] - costs[-2]).max() < rounding
    assert (costs[0] - costs[-1]).max() > 1


@pytest.mark.filterwarnings("ignore:I comes down to fewer")
@pytest.mark.parametrize("people", [20, 35, 80, 200, 500])
def test_a_lockdown_converges_though_it_scales_a_diffusion(people):
    problem = lockdown(people, 5, "I + N/10*u**2", "diffusion").replace(domain={"I": (1, "N")})
    solution, whole = se.solve(problem), se.solve(problem.replace(model=problem.model.with_noise("demographic")))
    assert solution.converged and solution.cost == pytest.approx(whole.cost, rel=0.04)


@pytest.mark.slow
def test_a_lockdown_in_fractions_converges_to_what_its_policy_costs():
    solution = se.solve(SCALED_NOISE)
    check = se.evaluate(SCALED_NOISE, solution.policy, paths=10_000, seed=1)
    assert solution.converged and abs(check.mean - solution.cost) < 3 * check.sem + solution.error


def test_an_infection_that_is_pushed_down_comes_back():
    quiet = SCALED_NOISE.replace(model=SCALED_NOISE.model.with_noise(None))
    assert se.solve(quiet, method="hjb", grid=65).cost == pytest.approx(se.solve(quiet).cost, rel=2e-3)


def test_a_trough_of_a_few_people_among_millions_is_not_taken_for_the_exit():
    def slope(t, x):
        s, i = x[0], np.exp(x[1])
        return [0.003 * (5e7 - s - i) - 0.9 * s * i / 5e7, 0.9 * s / 5e7 - 0.27, np.exp(-0.002 * t) * i]

    path = scipy.integrate.solve_ivp(slope, (0, 8000), [4.9e7, np.log(1e6), 0], rtol=1e-10, atol=1e-10)
    assert 3 < np.exp(path.y[1].min()) < 100
    flows = ["S -> I: 0.9*S*I/5e7", "I -> R: 0.27*I", "R -> S: 0.003*R"]
    model = se.Model({"S": 4.9e7, "I": 1e6, "R": 0}, flows=flows)
    solution = se.solve(se.Problem(model, cost="I", discount=0.002, domain={"I": (1, np.inf)}), method="hjb", tol=3e-3)
    assert solution.converged and abs(solution.cost - path.y[2, -1]) < solution.error


@pytest.mark.slow
def test_a_cycle_that_diverges_never_reaches_the_value(monkeypatch):
    """One noise, which the control scales, makes the V-cycle overshoot in a corner of this box."""
    flows = ["S -> I: 0.39*(1 - u)*S*I/23", "I ->: 0.11*I", "-> S: 0.02*max(23 - S - I, 0)", "S ->: 0.002*S"]
    noise = {"W": {"S": "-0.3*(1 - u)*S*I/23", "I": "0.3*(1 - u)*S*I/23"}}
    model = se.Model({"S": 21, "I": 2}, controls={"u": (0, 0.9)}, flows=flows, noise=noise)
    problem = se.Problem(model, cost="I**2/2.3 + 0.1*I + 15*u**2", discount=0.005, domain={"I": (1, np.inf)})
    improve, largest = GridEquation.improve, []

    def watched(equation, *arguments, **keywords):
        if max(equation.grid.shape) == 257:
            largest.append(abs(equation.v).max())
        improve(equation, *arguments, **keywords)

    monkeypatch.setattr(GridEquation, "improve", watched)
    solution = se.solve(problem, grid=257)
    assert max(largest) < 30 * solution.data.value.max()


def test_a_disease_that_is_endemic_under_every_policy_has_no_time_to_end():
    flows = ["-> S: 0.02", "S ->: 0.02*S", "S -> I: 0.6*(1 - u)*S*I", "I ->: 0.2*I"]
    model = se.Model({"S": 0.5, "I": 0.01}, controls={"u": (0, 0.1)}, flows=flows)
    with pytest.raises(se.SolveError, match="horizon or a discount"):
        se.solve(se.Problem(model, cost=1, domain={"I": (1e-9, 1)}))


@pytest.mark.parametrize(("factor", "words"), [(-1, "cannot pass under any policy"), (9, "worse than")])
def test_a_value_that_cannot_be_right_is_refused(monkeypatch, factor, words):
    solve = grid_refinement.Refinement.solve

    def spoiled(refinement):
        function, estimate = solve(refinement)
        return grid_refinement.GridSolution(function, dataclasses.replace(estimate, cost=factor * estimate.cost))

    monkeypatch.setattr(grid_refinement.Refinement, "solve", spoiled)
    with pytest.raises(se.SolveError, match=words):
        se.solve(se.load("sir-logistic"), grid=65)


def test_gmres_solves_a_system_on_which_plain_iteration_diverges():
    random = np.random.default_rng(1)
    matrix = np.diag([1e-3, -2, 5, *np.ones(57)]) + random.normal(size=(60, 60)) / 50
    b = random.normal(size=60)
    solved = gmres(lambda x: matrix @ x, b, 1e-10)
    assert solved.converged
    np.testing.assert_allclose(solved.x, np.linalg.solve(matrix, b), atol=1e-6)
    np.testing.assert_allclose(solved.residual, b - matrix @ solved.x, atol=1e-12)


def test_gmres_restarts_while_it_gains_and_gives_up_when_it_does_not():
    b, easy, hard = np.ones(400), np.linspace(1, 100, 400), np.geomspace(1e-8, 1, 400)
    solved = gmres(lambda x: easy * x, b, 1e-10)
    assert solved.converged
    np.testing.assert_allclose(solved.x, b / easy, atol=1e-8)
    assert not gmres(lambda x: hard * x, b, 1e-10).converged
