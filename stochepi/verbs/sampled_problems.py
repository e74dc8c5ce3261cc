"""A problem some of whose parameters or initial values are unknown, and the few cases that a sample may come to."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochepi.errors import ModelError
from stochepi.expressions.expectations import has_expectation, split_expectations
from stochepi.expressions.tree import Point, evaluate, substitute
from stochepi.model.model import constant_name, equations_of, value_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.sampling import Sampled, Sampler
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.step_bias import PILOT_SEED
from stochepi.numerics.arrays import Array
from stochepi.verbs.clock_times import recording_of
from stochepi.verbs.request import Request
from stochepi.verbs.varied import Sample, sample_of

MOST_CASES = 1024  # without noise, so many are each integrated in about the time that a run of random paths takes
_TRIED_DRAWS = 4096  # a path that starts outside more rarely than these show just leaves at once


class Cases(NamedTuple):
    """All the different draws of a sample."""

    values: dict[str, Array]  # by constant
    weights: Array  # the chance of each


def sampled_problem(problem: Problem, sample: Sample | None) -> tuple[Problem, tuple[Sampled, ...]]:
    """The problem with a number in place of each sampled entry's formula, and what a `Sampler` is to draw for those."""
    drawn = sample_of(problem.model, sample, ())
    sources = dict(pair for key in drawn for pair in zip(key.varied.family.entries, key.sources, strict=True))
    if not sources:
        return problem, ()
    problem = problem.replace(**{entry: value_of(problem.model, entry) for entry in sources})
    sampled = tuple(Sampled(entry, constant_name(problem.model, entry), source) for entry, source in sources.items())
    _refuse_shared_values(problem, sampled)
    _refuse_starts_outside(problem, sampled)
    return problem, sampled


def _refuse_shared_values(problem: Problem, sampled: Sequence[Sampled]) -> None:
    """Some numbers are the same for all paths, and so cannot follow a sample."""
    scope, objective = equations_of(problem.model).scope, objective_of(problem)
    shared: dict[str, str] = {}
    if problem.horizon is not None:
        horizon = scope.moment(problem.horizon, "horizon").bound_by({}).at({})
        shared |= dict.fromkeys(horizon.names, "it sets the horizon, which all paths share. Try each value in turn")
    if problem.discount is not None:
        discount = scope.parse(problem.discount, "discount")
        shared |= dict.fromkeys(discount.names, "it sets the discount, which all paths share. Try each value in turn")
    for constraint in objective.constraints:
        if (
            has_expectation(constraint.excess)
            or constraint.excess.names <= equations_of(problem.model).constants.keys()
        ):
            advice = f"{constraint.place} reads it outside mean() and probability(). Move it inside"
            shared |= dict.fromkeys(split_expectations([constraint.excess])[1][0].names, advice)
    shared |= dict.fromkeys(objective.decisions, "it is a decision, which the policy sets. Make it one or the other")
    for entry in sampled:
        if entry.constant in shared:
            raise ModelError(f"sample of {entry.name!r}: {shared[entry.constant]}.")


def _refuse_starts_outside(problem: Problem, sampled: tuple[Sampled, ...]) -> None:
    equations, edges = equations_of(problem.model), objective_of(problem).edges
    if not edges:
        return
    constants: Point = {**equations.constants, **Sampler(0, sampled).draw(PILOT_SEED, 0, _TRIED_DRAWS)}
    for edge in edges:
        start = equations.states[edge.state].initial
        if np.any(evaluate(substitute(edge.overshoot, {edge.state: start}), constants) > 0):
            raise ModelError(
                f"sample: on some draws {edge.state!r} starts beyond the edge {edge.name!r} of its domain. "
                "Widen the domain, or narrow what is drawn."
            )


def cases_of(sampled: Sequence[Sampled], most: int) -> Cases | None:
    """None if there are more than `most`, as there are of a distribution. Arrays of one length are drawn together."""
    joint: dict[int, dict[str, Array]] = {}
    for entry in sampled:
        if not isinstance(entry.source, np.ndarray):
            return None
        if not np.isfinite(entry.source).all():
            raise ModelError(f"sample of {entry.name!r}: a draw is not finite. Check its arguments.")
        joint.setdefault(len(entry.source), {})[entry.constant] = entry.source
    tables = [np.unique(np.column_stack(list(own.values())), axis=0, return_counts=True) for own in joint.values()]
    shape = [len(counts) for _, counts in tables]
    if math.prod(shape) > most:
        return None
    values, weights = dict[str, Array](), np.ones(math.prod(shape))
    for own, (rows, counts), chosen in zip(joint.values(), tables, np.indices(shape), strict=True):
        values |= dict(zip(own, rows[chosen.ravel()].T, strict=True))
        weights *= counts[chosen.ravel()] / counts.sum()
    return Cases(values, weights)


def scheme_under(problem: Problem, sampled: Sequence[Sampled], method: str | None) -> Scheme | None:
    """That of `method`, or the default; None if no draw of the sample gives the model noise."""
    model, clock = problem.model, equations_of(problem.model).clock
    any_span = recording_of(clock, clock.origin + 1, None)  # the choice does not depend on it
    return Request(model, any_span, method, None, {}, (), (), Sampler(0, tuple(sampled))).scheme
