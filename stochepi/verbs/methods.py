"""The methods of `solve`: what each takes and gives. The default choice and the refusals follow from this table."""

import enum
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass

import xarray as xr

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem
from stochepi.system.policy import Policy
from stochepi.verbs.arguments import SolveOptions
from stochepi.verbs.features import (
    CONSTRAINTS,
    DECISIONS,
    DELAYS,
    EVENTS,
    FEATURES,
    INTERVALS,
    MANY_STATES,
    MOVING_BOUNDS,
    NO_HORIZON,
    NOISE,
    Feature,
)
from stochepi.verbs.planning import plan_by_sweeps, plan_directly


class Gives(enum.Flag):
    """What a solution holds."""

    FEEDBACK = enum.auto()  # a policy of the state
    VALUE = enum.auto()  # the optimal cost from every state
    PLAN = enum.auto()  # controls over time, from the initial state
    COSTATES = enum.auto()


@dataclass(frozen=True)
class Method:
    """One row of the table."""

    name: str
    takes: Collection[Feature]
    arguments: Collection[str]  # which it takes of `grid`, `guess`, `sample` and `policy`
    gives: Gives
    run: Callable[[Problem, SolveOptions], tuple[Policy, xr.Dataset]]

    @property
    def takes_guess(self) -> bool:
        """Whether it can start from an earlier solution."""
        return "guess" in self.arguments

    def refused(self, problem: Problem) -> Iterator[Feature]:
        """The problem's features that it does not take."""
        return (feature for feature in FEATURES if feature not in self.takes and feature.find(problem))


def _feedback_by_hjb(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    from stochepi.verbs.feedback import feedback_by_hjb  # its kernels and sparse matrices are slow to import

    return feedback_by_hjb(problem, options)


def _feedback_by_network(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    from stochepi.verbs.network_feedback import feedback_by_network

    return feedback_by_network(problem, options)


def _best_rule(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    from stochepi.verbs.rule_tuning import best_rule

    return best_rule(problem, options)


_TABLE = (
    Method(
        name="hjb",
        takes={NOISE, NO_HORIZON, EVENTS, MOVING_BOUNDS},
        arguments={"grid"},
        gives=Gives.FEEDBACK | Gives.VALUE,
        run=_feedback_by_hjb,
    ),
    Method(
        name="direct",
        takes={CONSTRAINTS, DELAYS, EVENTS, DECISIONS, INTERVALS, MOVING_BOUNDS, MANY_STATES},
        arguments={"grid", "guess", "sample"},
        gives=Gives.PLAN,
        run=plan_directly,
    ),
    Method(
        name="pontryagin",
        takes={MANY_STATES},
        arguments={"grid", "guess"},
        gives=Gives.PLAN | Gives.COSTATES,
        run=plan_by_sweeps,
    ),
    Method(
        name="penalty",
        takes={CONSTRAINTS, MOVING_BOUNDS, MANY_STATES},
        arguments={"grid", "guess"},
        gives=Gives.PLAN | Gives.COSTATES,
        run=plan_by_sweeps,
    ),
    Method(
        name="network",
        takes={NOISE, NO_HORIZON, CONSTRAINTS, DELAYS, EVENTS, DECISIONS, MOVING_BOUNDS, MANY_STATES},
        arguments={"sample"},
        gives=Gives.FEEDBACK,
        run=_feedback_by_network,
    ),
    Method(
        name="rule",
        takes=FEATURES,
        arguments={"sample", "policy"},
        gives=Gives.FEEDBACK,
        run=_best_rule,
    ),
)
METHODS = {method.name: method for method in _TABLE}
_RULE = METHODS["rule"]


def choose_method(
    problem: Problem,
    name: str | None,
    guess: Policy | None,
    *,
    grid: int | None = None,
    sample: object = None,
    rule: object = None,
) -> Method:
    """The method of that name or else the default, refused unless it takes the problem and the arguments of `solve`."""
    values = {"policy": rule, "sample": sample or None, "guess": guess, "grid": grid}
    given = [argument for argument, value in values.items() if value is not None]
    method = METHODS[checks.known(name, METHODS, "method", "method")] if name else _default(problem, given)
    if rule is not None and method is not _RULE:
        raise ModelError(f'policy: method="{method.name}" finds a policy of its own. Leave out `method` or `policy`.')
    if refused := list(method.refused(problem)):
        # The feature that leaves the fewest ways out is the one to hear of first.
        feature = min(refused, key=lambda feature: sum(feature in other.takes for other in METHODS.values()))
        words = feature.refusal.format(found=feature.find(problem))
        raise ModelError(f'method="{method.name}" {words}. {_way_out(method, feature, problem, given)}')
    for argument in given:
        if argument not in method.arguments:
            others = _able(problem, given)
            advice = f"Leave it out, or use method={_listed(others)}." if others else "Leave it out."
            lack = "cannot take it" if argument == "sample" else "needs none"
            raise ModelError(f'{argument}: method="{method.name}" {lack}. {advice}')
    return method


def methods_giving(result: Gives) -> str:
    """Their names, for a message."""
    return _listed(method for method in METHODS.values() if result in method.gives)


def _default(problem: Problem, given: Collection[str]) -> Method:
    """The first method that takes the problem, or else the one that gets furthest through FEATURES."""
    if "policy" in given:
        return _RULE
    preferred = _preferred(given)
    if problem.decisions and not problem.model.controls:  # a search is global, where a network's descent is local
        preferred = [method for method in preferred if method.name != "network"]
    takers = (method for method in preferred if not any(method.refused(problem)))
    if first := next(takers, None):
        # A later one is better only if it takes the arguments too.
        return next((m for m in itertools.chain([first], takers) if set(given) <= set(m.arguments)), first)
    if problem.decisions and not problem.model.controls:
        return _RULE  # which has no rule to be told
    return max(preferred, key=lambda method: FEATURES.index(next(method.refused(problem))))


def _preferred(given: Collection[str]) -> list[Method]:
    """The methods that find a policy of their own, the best first.

    Plans lead: where one is possible there is no noise, and feedback would add only cost. But with `sample` the
    state tells of the unknown values, so there feedback does better.
    """
    methods = [method for method in METHODS.values() if method is not _RULE]
    if "sample" in given:
        return sorted(methods, key=lambda method: ("sample" not in method.arguments, Gives.PLAN in method.gives))
    return sorted(methods, key=lambda method: Gives.PLAN not in method.gives)


def _able(problem: Problem, given: Collection[str], but_for: Feature | None = None) -> list[Method]:
    """Those that take the arguments, and all of the problem but for one feature."""
    return [
        method
        for method in _preferred(given)
        if set(given) <= set(method.arguments) and all(feature is but_for for feature in method.refused(problem))
    ]


def _way_out(method: Method, feature: Feature, problem: Problem, given: Collection[str]) -> str:
    given = [argument for argument in given if argument == "sample"]  # the others only steer a method
    if others := _able(problem, given):
        instead = {NOISE: ", or solve with model.with_noise(None)", NO_HORIZON: ", or add one"}
        return f"Use method={_listed(others)}{instead.get(feature, '')}."
    if controls := list(equations_of(problem.model).controls):
        example = f'policy={{"{checks.shorten(controls[0])}": ...}}'
        way = f"Write a rule whose numbers are `decisions`, and solve(problem, {example}) finds the best of them"
    else:
        way = "Make the thresholds `decisions`, and solve(problem, policy={}) finds the best of them"
    if plans := _able(problem, given, but_for=NOISE):
        return f"{way}. Or use method={_listed(plans)} on the model without noise, model.with_noise(None)."
    return f"{way}. Or rank rules of your own with compare()."


def _listed(methods: Iterable[Method]) -> str:
    return " or ".join(f'"{method.name}"' for method in methods)
