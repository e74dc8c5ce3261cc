"""The outcomes that each path must give for some constraints, and what their means then say of those constraints.

The bound on a constraint's excess moves each mean to its own one-sided bound, and adds the effects as errors of that
correlation add (Zou and Donner's recovery of variance estimates). So for one probability it is Clopper and Pearson's,
and for smooth arithmetic on means it is that of the delta method.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.errors import ModelError
from stochepi.expressions.expectations import has_expectation, is_condition, split_expectations
from stochepi.expressions.path_statistics import split_statistics
from stochepi.expressions.tree import Expr, Point, apply, evaluate_all, total, where
from stochepi.expressions.variables import internal
from stochepi.montecarlo.between_steps import with_what_steps_miss
from stochepi.montecarlo.joint_means import JointMeans
from stochepi.montecarlo.share_interval import share_interval, worth_in_paths
from stochepi.montecarlo.stopped_statistics import never_as_infinite, until_exit
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.objective import Constraint, Objective

TAIL, ERRORS_IN_TAIL = 0.05, 1.6448536269514722  # of a one-sided 95 % bound
# An excess under this share of a constraint's terms is rounding, or what is left when controls are drawn back to it.
_ROUNDING = 1e-6


class Verdict(NamedTuple):
    """Each field has one element for each constraint that holds once for all paths."""

    small: Array
    large: Array
    sem: Array  # of the excess
    lower: Array  # one-sided 95 % bounds on the excess
    upper: Array

    @property
    def excess(self) -> Array:
        """The estimate of by how much each is broken; below zero, of the room that it leaves."""
        return np.asarray(self.small - self.large)

    @property
    def rounding(self) -> Array:
        """The excess that counts for none."""
        return np.asarray(np.nan_to_num(_ROUNDING * np.maximum(abs(self.small), abs(self.large)), posinf=0))


@dataclass(frozen=True)
class WatchedLimits:
    """The constraints of an objective, as outcomes of each path."""

    equations: Equations
    objective: Objective

    @functools.cached_property
    def once(self) -> list[Constraint]:
        """Those on means, probabilities and decisions."""
        return [constraint for constraint in self.objective.constraints if not constraint.along_path]

    @functools.cached_property
    def always(self) -> dict[str, Constraint]:
        """Those that hold at every moment, by the name of the outcome that is a path's worst excess, or 0."""
        along = (constraint for constraint in self.objective.constraints if constraint.along_path)
        return {internal(f"excess{k}").name: constraint for k, constraint in enumerate(along)}

    @property
    def averaged(self) -> dict[str, Expr]:
        """The outcomes whose means count."""
        return self._split[0]

    @functools.cached_property
    def _split(self) -> tuple[dict[str, Expr], list[Expr]]:
        sides = [side for constraint in self.once for side in (constraint.small, constraint.large)]
        # A lone path needs no mean() around its statistics.
        return split_expectations(
            apply("mean", side) if split_statistics([side])[0] and not has_expectation(side) else side for side in sides
        )

    @functools.cached_property
    def outcomes(self) -> dict[str, Expr]:
        """All that a path has to give, with the `averaged` first."""
        worst = {}
        for name, constraint in self.always.items():
            excess = apply("peak", apply("abs", constraint.excess) if constraint.equality else constraint.excess)
            size = apply("peak", total(apply("abs", term) for term in _terms(constraint)))
            worst[name] = where(apply("<=", excess, size * _ROUNDING), 0, excess)
        return {name: never_as_infinite(tree) for name, tree in self.averaged.items()} | worst

    @functools.cached_property
    def stopped_outcomes(self) -> dict[str, Expr]:
        """The same for paths that advance together, and so run on after their exits."""
        if not self.objective.exits:
            return self.outcomes
        return {name: until_exit(tree, self.equations.controls) for name, tree in self.outcomes.items()}

    @functools.cached_property
    def continuous_outcomes(self) -> dict[str, Expr]:
        """The same for a run that is to be extrapolated, with what peaks and first times miss between its steps."""
        equations = self.equations
        rough = {name for coefficients in equations.diffusion for name in coefficients}
        rough.update(equations.controls if rough else ())  # they may follow the states
        outcomes = self.stopped_outcomes
        return outcomes | {name: with_what_steps_miss(outcomes[name], rough) for name in self.averaged}

    @property
    def is_rough(self) -> bool:
        """Whether those differ."""
        return self.continuous_outcomes != self.stopped_outcomes

    @functools.cached_property
    def is_share(self) -> Array:
        """Whether each averaged outcome is a condition."""
        return np.array([is_condition(tree) for tree in self.averaged.values()], bool)

    @functools.cached_property
    def read(self) -> list[Array]:
        """For each constraint of `once`, the positions of its outcomes among the averaged."""
        position, sides = {name: k for k, name in enumerate(self.averaged)}, self._split[1]
        names = (small.names | large.names for small, large in zip(sides[::2], sides[1::2], strict=True))
        return [np.array(sorted(position[name] for name in own if name in position), int) for own in names]

    @property
    def operands(self) -> list[Expr]:
        """What the statistics of the outcomes read along a path."""
        return [statistic.operand for statistic in split_statistics(self.outcomes.values())[0]]

    @property
    def job(self) -> JointMeans:
        """What gathers the outcomes, once it is given sources."""
        return JointMeans((), joint=len(self.averaged), refusals=self.refusals)

    @functools.cached_property
    def refusals(self) -> dict[str, str]:
        """What to say of each outcome if it is not finite."""
        names, guard = list(self.averaged), "Guard its divisions, roots and logarithms with max()"
        owners = {names[k]: constraint for constraint, own in zip(self.once, self.read, strict=True) for k in own}
        refusals = {}
        for name, constraint in (owners | self.always).items():
            cap = ", and cap a time that may never come, as in min(first_time(...), 100)"
            advice = guard + (cap if "first_time" in constraint.text else "")
            refusals[name] = f"{constraint.place}: not finite on some paths. {advice}."
        return refusals

    def verdict(self, constants: Point, means: Array, covariance: Array, paths: int) -> Verdict:
        """From estimates of the averaged outcomes, which are worth at most so many `paths`; 0 if they are exact."""
        means = np.where(self.is_share, np.clip(means, 0, 1), means)
        sems = np.sqrt(np.maximum(np.diag(covariance), 0))
        ends = self._bounds(means, sems, paths)
        scale = np.where(sems > 0, sems, 1)
        correlation = covariance / np.outer(scale, scale)
        np.fill_diagonal(correlation, 1)
        names, rows = list(self.averaged), []
        for k, (constraint, own) in enumerate(zip(self.once, self.read, strict=True)):
            # The first column is at the estimates. In each other, one mean is moved: by an error, or to a bound.
            moves = [means[own] + sems[own], means[own] - sems[own], ends[0][own], ends[1][own]]
            columns = np.hstack([means[own, None], *(means[own, None] + np.diag(to - means[own]) for to in moves)])
            point = {**constants, **{names[j]: row for j, row in zip(own, columns, strict=True)}}
            sides = evaluate_all(self._split[1][2 * k : 2 * k + 2], point)
            small, large = (np.broadcast_to(side, columns.shape[1]) for side in sides)
            rows.append(_judged(constraint, small, large, correlation[np.ix_(own, own)]))
        return Verdict(*np.array(rows, float).reshape(-1, len(Verdict._fields)).T)

    def _bounds(self, means: Array, sems: Array, paths: int) -> tuple[Array, Array]:
        low, high = means - ERRORS_IN_TAIL * sems, means + ERRORS_IN_TAIL * sems
        for k in np.flatnonzero(self.is_share) if paths else ():
            low[k], high[k] = share_interval(means[k], worth_in_paths(means[k], sems[k], paths), TAIL)
        return low, high

    def violations(self, verdict: Verdict, worst: Mapping[str, float]) -> dict[str, float]:
        """By how much each constraint is estimated to be broken, under its text; 0 if it holds."""
        sizes = np.where([constraint.equality for constraint in self.once], abs(verdict.excess), verdict.excess)
        amounts = dict(zip(self.once, np.where(sizes > verdict.rounding, sizes, 0.0).tolist(), strict=True))
        amounts |= {constraint: worst[name] for name, constraint in self.always.items()}
        return {constraint.text: amounts[constraint] for constraint in self.objective.constraints}


def _terms(constraint: Constraint) -> Sequence[Expr]:
    """What its sides add and subtract. A sum over a group counts as one term."""
    return [term for side in (constraint.small, constraint.large) for term in _added(side)]


def _added(tree: Expr) -> list[Expr]:
    return [term for arg in tree.args for term in _added(arg)] if tree.op in ("+", "-", "neg") else [tree]


def _judged(constraint: Constraint, small: Array, large: Array, correlation: Array) -> list[float]:
    """One element of each field of a `Verdict`, from the sides at the columns that `verdict` makes."""
    with np.errstate(invalid="ignore"):
        excess = small - large
        raised, lowered, *at_bounds = np.nan_to_num(excess[1:] - excess[0], nan=0).reshape(4, -1)
    if np.isnan(excess[0]) or excess[0] == np.inf:
        raise ModelError(f"{constraint.place}: it is not finite. Guard its divisions, roots and logarithms with max().")

    def combined(effects: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sqrt(np.maximum(np.nan_to_num(effects @ correlation @ effects, nan=np.inf), 0)))

    rises = np.where(at_bounds[1] >= at_bounds[0], 1, -1)
    room_above, room_below = np.maximum(np.max(at_bounds, axis=0), 0), np.minimum(np.min(at_bounds, axis=0), 0)
    sem = combined(raised / 2 - lowered / 2)
    return [small[0], large[0], sem, excess[0] - combined(rises * room_below), excess[0] + combined(rises * room_above)]
