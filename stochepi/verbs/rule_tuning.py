"""`solve(problem, policy=rule)`: the best values of the decisions under a rule, costed on paths that chose nothing."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.errors import ModelError, SolveError, warn
from stochepi.expressions.expectations import has_expectation
from stochepi.expressions.intervals import Interval
from stochepi.expressions.path_statistics import split_statistics
from stochepi.expressions.tree import Expr, evaluate
from stochepi.frozen import FrozenDict
from stochepi.io.progress import report_stage
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import system_of
from stochepi.model.problem import Problem, objective_of
from stochepi.model.rule_policy import rule_of, rule_policy
from stochepi.montecarlo.negative_rates import flows_to_watch
from stochepi.montecarlo.schemes import LEAP
from stochepi.numerics.arrays import Array
from stochepi.system.objective import Constraint
from stochepi.system.policy import Policy
from stochepi.system.system import System
from stochepi.tuning.global_search import Search
from stochepi.tuning.range_ends import Doubt, findings
from stochepi.tuning.ranges import Ranges, Relation
from stochepi.tuning.shadow_prices import prices_at
from stochepi.tuning.trials import Trial
from stochepi.verbs.arguments import SolveOptions, seed_of
from stochepi.verbs.attributes import attributes
from stochepi.verbs.measuring import Measurement, Measurer
from stochepi.verbs.path_bands import bands_under
from stochepi.verbs.rule_checking import Checked, Checker
from stochepi.verbs.rule_costing import ByPaths, OpenRule
from stochepi.verbs.rule_stages import Stages
from stochepi.verbs.scheme_choice import ODE
from stochepi.verbs.varied import sample_in_words, sample_of

_TOL, _TOL_WITHOUT_CHANCE = 2e-3, 1e-4
_EFFORTS = (0.1, 10)  # another `tol` changes the work allowed in inverse proportion, within these factors
_MOST_DECISIONS = 64  # the trials that a search takes grow about as the square of their number
_UNEVEN = 0.6180339887498949  # keeps two thresholds of one range apart where the code is generated
_EQUALITY_MISS = 1e-6  # of its sides in the middle of the ranges, for those that are near zero where it holds
# A measurement takes so many paths, or more to meet the tolerance. To confirm a limit with little slack it takes as
# many as so much work allows, in nominal nanoseconds.
_PATHS, _MOST_PATHS_FOR_LIMITS, _WORK_FOR_LIMITS = 2048, 2**19, 1e9
_MEASURED_PER_SEARCHED = 4  # paths, where a rare risk sets their number


def best_rule(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    """The method "rule"."""
    rule, seed = _checked_rule(problem, options.rule), seed_of(options.seed)
    tuner = _Tuner(problem, rule, options, seed)
    best = tuner.best()
    policy, measurement = tuner.policy(best.trial.point), best.measurement
    for message in tuner.reservations(best):
        warn(message)
    is_precise = options.tol is None or measurement.error <= options.tol * abs(measurement.cost)
    if not is_precise:
        warn(f"tol = {options.tol:g} was not met: the cost is {measurement.cost:.6g} ± {measurement.error:.2g}.")
    attrs = attributes(
        problem,
        method=options.method,
        cost=measurement.cost,
        error=measurement.error,
        converged=is_precise and tuner.search.has_settled,
        tol=options.tol,
        seed=seed,
        paths=None if measurement.method == ODE else measurement.paths,
        dt=measurement.dt,
        scheme=measurement.method,
        sample=sample_in_words(sample_of(problem.model, options.sample, ()), tuner.measurer.sampled),
        rule=json.dumps(rule_of(policy), ensure_ascii=False),
        decisions=dict(policy.decisions),
        violations=measurement.violations,
        shadow_prices=tuner.prices(best),
    )
    data = bands_under(problem, policy, options.sample, seed, options.workers)
    data.attrs = attrs
    return policy, data


def _checked_rule(problem: Problem, rule: object) -> Mapping[str, Any]:
    model, objective, example = problem.model, objective_of(problem), 'policy={"u": "0.7*(H > level)"}'
    if isinstance(rule, Policy):
        raise ModelError(
            f"policy: solve tunes a rule that you write, such as {example}, and not a solution's policy. "
            "For the cost of that, use evaluate(). To start a plan from it, use guess=."
        )
    if rule is None and model.controls:
        raise ModelError(f'method="rule" needs a rule, such as {example}. With policy={{}} the controls stay at zero.')
    if rule is not None and not isinstance(rule, Mapping):
        raise ModelError(f"policy: expected a dict, as in {example}, got a {type(rule).__name__}.")
    if not objective.decisions:
        raise ModelError(
            "policy: the problem has no decisions, so there is nothing to tune. Make each number that is to be chosen "
            'a parameter, and give its range, as in decisions={"level": (0, 900)}. For the cost of a fixed rule, use '
            "evaluate()."
        )
    count = sum(low < high for low, high in objective.decisions.values())
    if not count:
        raise ModelError("decisions: each range is a single value, so there is nothing to tune. Use evaluate().")
    if count > _MOST_DECISIONS:
        raise ModelError(
            f"decisions: a rule can have up to {_MOST_DECISIONS}, and this one has {count:,}. Let groups share them, "
            'as in "0.7*(H[a] > level*N[a])".'
        )
    if not objective.can_end:
        raise SolveError(
            "The process never ends, so its cost is not finite. Add a horizon, a discount or a domain to exit."
        )
    return rule or {}


class _Tuner:
    """The search of one problem, and the measurements that check it."""

    def __init__(self, problem: Problem, rule: Mapping[str, Any], options: SolveOptions, seed: int) -> None:
        self.problem, self.written, self.seed = problem, rule, seed
        spans = objective_of(problem).decisions
        self.fixed = {name: low for name, (low, high) in spans.items() if low == high}
        spans = {name: span for name, span in spans.items() if name not in self.fixed}
        ranges = Ranges(*np.array(list(spans.values())).T)
        self.start = np.clip([equations_of(problem.model).constants[name] for name in spans], ranges.low, ranges.high)

        self.measurer = measurer = Measurer(self._typical(list(spans), ranges), options.sample, options.workers)
        undecided = FrozenDict({name: Interval(*span) for name, span in spans.items()})
        system = dataclasses.replace(system_of(measurer.problem.model, rule), undecided=undecided)
        self.rule = OpenRule(system, list(spans), measurer.limits, np.zeros(len(measurer.limits.once)))
        self.tol = options.tol or (_TOL if measurer.scheme or measurer.sampled else _TOL_WITHOUT_CHANCE)
        self.effort = float(np.clip(_TOL / self.tol, *_EFFORTS))
        self.stages = Stages(self.rule, measurer.scheme, measurer.sampled, self.effort, self._seed(0), options.workers)

        is_simulated = np.array([not _reads_constants_alone(own, system) for own in self.rule.constraints], bool)
        relations = [self._relation(own) for own in measurer.limits.once if _reads_constants_alone(own, system)]
        ranges = dataclasses.replace(ranges, relations=relations)
        self.first = self.stages.first()
        self._allow_for_equalities(ranges)
        self.search = Search(self.first, ranges, is_simulated, self.tol, self._seed(1))

    def best(self) -> Checked:
        """The cheapest trial whose limits fresh paths confirm."""
        search = self.search
        checker = Checker(search, self.rule, self.start, self._measure)
        report_stage("searching the ranges")
        search.explore(self.start)
        for costing in self.stages.later(self.first, search):
            report_stage(f"narrowing on {costing.paths:,} paths" if isinstance(costing, ByPaths) else "narrowing")
            search.go_on_with(checker.without_bias(costing))
        report_stage("measuring")
        return checker.confirmed()

    def policy(self, point: Array) -> Policy:
        """The rule at some values of the decisions."""
        values = self.fixed | self.rule.values(point)
        chosen = {name: values[name] for name in objective_of(self.problem).decisions}
        return rule_policy(self.problem.model, self.written, chosen)

    def prices(self, best: Checked) -> dict[str, float]:
        """That of each constraint, under its text."""
        prices = dict.fromkeys((constraint.text for constraint in objective_of(self.problem).constraints), 0.0)
        first_sides = len(self.rule.limits.once) + len(self.rule.limits.always)
        for k, price in enumerate(prices_at(best.ledger, best.trial).tolist()):
            prices[self.rule.constraints[k].text] += price if k < first_sides else -price
        return prices

    def reservations(self, best: Checked) -> Iterator[str]:
        """The warnings that are due."""
        search, idle = self.search, []
        if not search.has_settled:
            yield (
                "The search was still finding better values when it ended, so there may be better ones yet. "
                "Narrow the ranges of the decisions, or use fewer."
            )
        for k, doubt in findings(best.ledger, best.trial, self._may_reach):
            name, value = self.rule.decisions[k], best.trial.point[k]
            span = f"({search.ranges.low[k]:g}, {search.ranges.high[k]:g})"
            place = f"decision {name!r}: the best value is {value:g}, at the end of its range {span}"
            if doubt is Doubt.NO_EFFECT:
                idle.append(repr(name))
            elif doubt is Doubt.PLATEAU:
                yield (
                    f"{place}, and a wide part of the range does just the same. There a threshold is never reached, or "
                    "always passed, or a control is at its bound."
                )
            else:
                yield f"{place}. Values beyond it may do better: widen the range, if they are possible."
        if idle:
            yield (
                f"decision {checks.shorten(', '.join(idle), checks.LIST_WIDTH)}: no effect was found anywhere in its "
                "range, at the best values of any others. Check that the rule or the model reads it, and that the "
                "range covers values which the paths reach."
            )

    def _seed(self, purpose: int) -> int:
        return int(np.random.SeedSequence([self.seed, purpose]).generate_state(1, np.uint64)[0]) >> 1

    def _typical(self, names: list[str], ranges: Ranges) -> Problem:
        """The problem near the middle of the ranges. At the model's own values it might lack its noise, or an event."""
        middle = ranges.at(0.45 + 0.1 * (_UNEVEN * np.arange(1, len(names) + 1) % 1))
        for point in (middle, self.start):
            with contextlib.suppress(ModelError):
                return self.problem.replace(**self.fixed, **dict(zip(names, point.tolist(), strict=True)))
        return self.problem.replace(**self.fixed)

    def _relation(self, constraint: Constraint) -> Relation:
        return Relation(functools.partial(_at_points, constraint.excess, self.rule), constraint.equality)

    def _allow_for_equalities(self, ranges: Ranges) -> None:
        if any(constraint.equality for constraint in self.rule.limits.once):
            trials = self.first(ranges.at(np.linspace(0.1, 0.9, 5)[:, None]))
            if excesses := [trial.excess[: len(self.rule.allowed_miss)] for trial in trials if not trial.failure]:
                self.rule.allowed_miss[:] = _EQUALITY_MISS * np.median(np.abs(excesses), axis=0)

    def _measure(self, trial: Trial, attempt: int) -> Measurement:
        target = self.tol * abs(trial.cost) or None
        policy, seed = self.policy(trial.point), self._seed(2 + attempt)
        return self.measurer.measure(policy, seed=seed, paths=self._paths(), target_error=target)

    def _paths(self) -> int:
        """Most of a measurement's paths take steps as long as those of the first stage."""
        first, last = self.first, self.search.ledger.costing
        if not (isinstance(first, ByPaths) and isinstance(last, ByPaths) and self.rule.outcomes):
            return _PATHS
        work = last.work * (last.dt / first.dt if last.dt and first.dt else 1)
        affordable = self.effort * min(_WORK_FOR_LIMITS / work, _MOST_PATHS_FOR_LIMITS)
        return max(int(affordable), _PATHS, _MEASURED_PER_SEARCHED * self.stages.paths_for_risk)

    def _may_reach(self, k: int, value: float) -> bool:
        """Whether a value beyond its range has a meaning: it keeps the range's sign, and turns no rate negative."""
        system, name = self.rule.system, self.rule.decisions[k]
        low, high = system.undecided[name]
        if value < 0 <= low or high <= 0 < value:
            return False
        wider = FrozenDict({**system.undecided, name: Interval(min(low, value), max(high, value))})
        widened = dataclasses.replace(system, undecided=wider)
        return flows_to_watch([widened], LEAP, {}) == flows_to_watch([system], LEAP, {})


def _reads_constants_alone(constraint: Constraint, system: System) -> bool:
    return constraint.excess.names <= system.constants.keys() and not (
        has_expectation(constraint.excess) or split_statistics([constraint.excess])[0]
    )


def _at_points(tree: Expr, rule: OpenRule, points: Array) -> Array:
    values = {**rule.system.constants, **dict(zip(rule.decisions, points.T, strict=True))}
    return np.asarray(evaluate(tree, values) + np.zeros(len(points)))
