"""What engines are handed cannot be changed."""

import dataclasses
import pickle
from collections.abc import Mapping

import pytest
from support import SIR

import stochepi as se
from stochepi.expressions.tree import Expr, evaluate
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import system_of
from stochepi.model.problem import objective_of

PROBLEM = se.load("economy-russia")  # it has events, delays, constraints and decisions


def changeable_parts(value, place):
    if isinstance(value, Expr | str | float | int | frozenset | None):
        return
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:
        parts = vars(value).items()
    elif isinstance(value, tuple):
        parts = enumerate(value)
    elif isinstance(value, Mapping) and type(value) is not dict:
        with pytest.raises(TypeError):
            value["new"] = 1
        parts = value.items()
    else:
        yield place
        return
    for name, part in parts:
        yield from changeable_parts(part, f"{place}.{name}")


@pytest.mark.parametrize("problem", [PROBLEM, se.Problem(SIR, cost="I"), se.load("sir-logistic")])
def test_no_part_of_a_system_or_an_objective_can_be_changed(problem):
    system = system_of(problem.model, None)
    assert system.equations.velocity and system.equations.diffusion is not None  # what is cached counts too
    assert [*changeable_parts(system, "system"), *changeable_parts(objective_of(problem), "objective")] == []
    assert pickle.loads(pickle.dumps(system)) == system


def test_a_further_delay_gives_a_new_system_and_is_refused_by_the_old_one():
    system, earlier = system_of(SIR, None), equations_of(SIR).scope.parse("lag(I, 2)", "test")
    wider = system.including(earlier)
    assert system.inputs == [] and set(wider.inputs) < wider.close(earlier).names
    assert list(wider.schedule().times(wider.constants, 3)) == [2]
    with pytest.raises(ValueError, match="including"):
        system.close(earlier)


def test_a_jump_needs_enough_in_its_source():
    equations = equations_of(se.Model({"A": 1, "B": 0}, flows=["2 A -> B: 3", "-> A: 5"]))
    jumps = equations.propensities(equations.rates)
    assert [[evaluate(rate, {"A": count}) for rate in jumps] for count in (1, 2)] == [[0, 5], [3, 5]]
