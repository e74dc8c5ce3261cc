"""What each constraint asks of one plan that has to serve a whole sample."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from stochepi.deterministic.epigraph import pressures_on
from stochepi.errors import ModelError
from stochepi.expressions.expectations import EXPECTATIONS, is_condition, split_expectations
from stochepi.expressions.path_statistics import FirstTime, Peak, split_statistics
from stochepi.expressions.polynomials import polynomial
from stochepi.expressions.printing import text_of
from stochepi.expressions.tree import COMPARISONS, ONE, ZERO, Expr, Point, apply, evaluate, fold, rebuild, walk
from stochepi.system.constraint_kinds import check_constraints
from stochepi.system.draws import Draws
from stochepi.system.equations import Equations
from stochepi.system.objective import Constraint, Objective
from stochepi.system.scenario_copies import left_to_chance


@dataclass(frozen=True)
class Gap:
    """A path fails where `small` is above `large`. Both are outcomes of the whole path."""

    small: Expr
    large: Expr


@dataclass(frozen=True)
class Joined:
    """A path fails if `all_of` the parts do, or else if any does."""

    all_of: bool
    parts: tuple["Gap | Joined", ...]


Failure = Gap | Joined


@dataclass(frozen=True)
class MeanLimit:
    """A constraint on means: `small <= large`, which read each of the `outcomes` under its name."""

    constraint: Constraint
    outcomes: Mapping[str, Expr]
    small: Expr
    large: Expr


@dataclass(frozen=True)
class RiskLimit:
    """A constraint that lets the share `allowed` of the sample fail."""

    constraint: Constraint
    failure: Failure
    allowed: float
    # Whether a path has failed, exactly as written. None for a limit on controls that reads what differs between paths.
    failed: Expr | None = None
    slope: float = 1.0  # of the constraint's excess in the risk


@dataclass(frozen=True)
class SampleLimits:
    """The constraints by kind. The `sure` ones read nothing that differs between paths."""

    sure: tuple[Constraint, ...]
    means: tuple[MeanLimit, ...]
    risks: tuple[RiskLimit, ...]

    @property
    def has_mean_peaks(self) -> bool:
        """Whether the mean of a peak is limited."""
        return any(node.op == "peak" for node in walk(*(limit.constraint.excess for limit in self.means)))

    @property
    def outcomes(self) -> list[Expr]:
        """All that has to be known of each path."""
        trees = [tree for limit in self.means for tree in limit.outcomes.values()]
        for limit in self.risks:
            trees += [side for gap in gaps_in(limit.failure) for side in (gap.small, gap.large)]
            trees += [limit.failed] if limit.failed else []
        return list(dict.fromkeys(trees))


def sample_limits(equations: Equations, objective: Objective, uncertain: frozenset[str], draws: Draws) -> SampleLimits:
    """Sorts the constraints, and refuses those that a plan cannot be held to."""
    others = left_to_chance(objective, uncertain)
    check_constraints(equations, others)
    sure = [constraint for constraint in objective.constraints if constraint not in others.constraints]
    fixed = {name: value for name, value in equations.constants.items() if name not in objective.decisions}
    known: Point = {**fixed, **draws.values}
    means, risks = [], []
    for constraint in others.constraints:
        outcomes, (small, large) = split_expectations([constraint.small, constraint.large])
        if not outcomes:
            risks.append(_on_every_path(constraint, draws))
        elif any(map(is_condition, outcomes.values())):
            risks.append(_on_a_probability(constraint, outcomes, small - large, fixed))
            for gap in gaps_in(risks[-1].failure):
                _refuse_unsteerable(constraint, gap.small - gap.large, known)
        else:
            means.append(MeanLimit(constraint, outcomes, small, large))
            _refuse_unsteerable(constraint, fold(constraint.excess, _without_means), known)
    return SampleLimits(tuple(sure), tuple(means), tuple(risks))


def gaps_in(failure: Failure) -> Iterator[Gap]:
    """Each comparison in it."""
    if isinstance(failure, Gap):
        yield failure
    else:
        for part in failure.parts:
            yield from gaps_in(part)


def _on_every_path(constraint: Constraint, draws: Draws) -> RiskLimit:
    if constraint.equality or not constraint.along_path or not draws.is_whole:
        remedy = "Write it as <= or >=" if constraint.equality else "Give the sample as a few thousand draws"
        raise ModelError(
            f"{constraint.place}: it reads what differs within the sample, and one plan cannot be shown to keep it for "
            f"every value. {remedy}, or limit the chance that it fails, as in "
            f'"probability(peak({text_of(constraint.excess)}) > 0) <= 0.05".'
        )
    if constraint.large.op == "num":
        return RiskLimit(constraint, Gap(apply("peak", constraint.small), constraint.large), allowed=0.0)
    return RiskLimit(constraint, Gap(apply("peak", constraint.excess), ZERO), allowed=0.0)


def _on_a_probability(constraint: Constraint, outcomes: Mapping[str, Expr], excess: Expr, fixed: Point) -> RiskLimit:
    (name, condition), *more = outcomes.items()
    line = polynomial(excess, name) or []
    if more or len(line) != 2 or not all(term.names <= fixed.keys() for term in line) or not evaluate(line[1], fixed):
        raise ModelError(
            f'{constraint.place}: a plan takes one probability against a number, as in "probability(...) <= 0.05". '
            "Give each probability a constraint of its own."
        )
    offset, slope = (float(evaluate(term, fixed)) for term in line)
    if slope > 0:
        return RiskLimit(constraint, _failure(constraint, condition, True), -offset / slope, condition, slope)
    return RiskLimit(constraint, _failure(constraint, condition, False), 1 + offset / slope, ONE - condition, -slope)


def _failure(constraint: Constraint, condition: Expr, when: bool) -> Failure:
    """That of a path which fails when the condition has this value."""
    op, args = condition.op, condition.args
    if op in ("*", "min", "max"):
        return Joined((op != "max") == when, tuple(_failure(constraint, part, when) for part in args))
    if op == "-":
        return _failure(constraint, args[1], not when)
    if op == "final" and args[0].op in COMPARISONS:
        return _failure(constraint, apply(args[0].op, *(_final(side) for side in args[0].args)), when)
    if op == "peak" and args[0].op in (">", ">=", "<", "<="):
        over, under = args[0].args if args[0].op.startswith(">") else args[0].args[::-1]
        return _failure(constraint, apply(">", apply("peak", over - under), 0), when)
    if op not in (">", ">=", "<", "<="):
        raise ModelError(
            f"{constraint.place}: a plan cannot be steered by {text_of(condition)}. Compare outcomes by < or >, as in "
            "peak(I) > cap; join comparisons by * for both, or by max() for either."
        )
    return Gap(*args) if op.startswith(">") == when else Gap(*args[::-1])


def _final(tree: Expr) -> Expr:
    return tree if tree.op == "num" else apply("final", tree)


def _without_means(node: Expr, args: list[Expr]) -> Expr:
    return args[0] if node.op in EXPECTATIONS else rebuild(node, args)


def _refuse_unsteerable(constraint: Constraint, excess: Expr, known: Point) -> None:
    """A plan can hold a peak down by a limit at every moment. It has no such hold on a peak that must be high."""

    def sign(factor: Expr) -> int:
        values = evaluate(factor, known) if factor.names <= known.keys() else 0
        return int(np.all(values > 0)) - int(np.all(values < 0))

    statistics, (outside,) = split_statistics([excess])
    pressures = pressures_on([(outside, 1)], sign)
    for statistic in statistics:
        if isinstance(statistic, FirstTime):
            raise ModelError(
                f"{constraint.place}: a plan cannot be steered by first_time(), which jumps. Limit a peak over the "
                "time in question, as in peak(I*(t < 30)) > cap."
            )
        if isinstance(statistic, Peak) and pressures[statistic.variable] != 1:
            raise ModelError(
                f"{constraint.place}: a plan can only hold peak({text_of(statistic.operand)}) down, and here a lower "
                "peak is not plainly better. Limit the peak itself from above, or use final() or integral()."
            )
    if any(node.op in COMPARISONS and not node.names <= known.keys() for node in walk(outside)):
        raise ModelError(
            f"{constraint.place}: a plan cannot be steered by a comparison inside an outcome, which jumps. "
            "Give it a probability() of its own."
        )
