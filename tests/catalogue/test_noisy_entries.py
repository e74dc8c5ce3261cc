"""The noisy version of a paper is that paper's model, with noise that neither makes nor loses people."""

import pytest

import stochepi as se
from stochepi.catalogue import entries
from stochepi.expressions.tree import evaluate
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import system_of
from stochepi.model.problem import objective_of
from stochepi.system.constraint_kinds import check_constraints

NOISY = [name for name in entries() if name.endswith("-noisy")]


def at_one_point(problem, trees):
    """Their values where every state, control and delayed value differs, and none is zero."""
    system = system_of(problem.model, dict.fromkeys(problem.model.controls, 0.3))
    point = {name: 0.01 * k for k, name in enumerate(problem.model.states, 1)}
    closed = [system.close(tree) for tree in trees]
    return [evaluate(tree, {**dict.fromkeys(tree.names, 0.7), **system.constants, **point}) for tree in closed]


@pytest.mark.parametrize("name", NOISY)
def test_a_noisy_entry_has_the_drift_and_the_cost_of_its_paper(name):
    noisy, paper = se.load(name), se.load(name.removesuffix("-noisy"))
    paper = paper.replace(N=500, lam=noisy.model.parameters["lam"]) if name.startswith("measles") else paper
    ours, theirs = (
        at_one_point(problem, [*equations_of(problem.model).velocity.values(), objective_of(problem).cost])
        for problem in (noisy, paper)
    )
    assert ours == pytest.approx(theirs, rel=1e-12)


@pytest.mark.parametrize("name", NOISY)
def test_a_noisy_entry_conserves_people_and_has_limits_that_feedback_can_keep(name):
    problem = se.load(name)
    equations = equations_of(problem.model)
    assert equations.has_noise and problem.intervals is None
    check_constraints(equations, objective_of(problem))
    for coefficients in equations.noise.values():
        shocks = at_one_point(problem, coefficients.values())
        assert abs(sum(shocks)) < 1e-12 * max(shocks)
