"""The iteration: that it descends, where it used to fail, and that a wrong answer is refused."""

import dataclasses

import numpy as np
import pytest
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
