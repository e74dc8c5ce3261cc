"""The methods of `solve`: what each takes and gives. The default choice and the refusals follow from this table."""

import enum
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass

import xarray as xr

from stochepi import checks
from stochepi.errors import ModelError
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

    FEEDBACK = enum.auto()  # a policy and the value, for every state
    PLAN = enum.auto()  # controls over time, from the initial state
    COSTATES = enum.auto()


@dataclass(frozen=True)
class Method:
    """One row of the table."""

    name: str
    takes: Collection[Feature]
    takes_guess: bool
    gives: Gives
    run: Callable[[Problem, SolveOptions], tuple[Policy, xr.Dataset]]

    def refused(self, problem: Problem) -> Iterator[Feature]:
        """The problem's features that it does not take."""
        return (feature for feature in FEATURES if feature not in self.takes and feature.find(problem))


def _feedback_by_hjb(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    from stochepi.verbs.feedback import feedback_by_hjb  # its kernels and sparse matrices are slow to import

    return feedback_by_hjb(problem, options)


_TABLE = (
    Method(
        name="hjb",
        takes={NOISE, NO_HORIZON, EVENTS, MOVING_BOUNDS},
        takes_guess=False,
        gives=Gives.FEEDBACK,
        run=_feedback_by_hjb,
    ),
    Method(
        name="direct",
        takes={CONSTRAINTS, DELAYS, EVENTS, DECISIONS, INTERVALS, MOVING_BOUNDS, MANY_STATES},
        takes_guess=True,
        gives=Gives.PLAN,
        run=plan_directly,
    ),
    Method(
        name="pontryagin",
        takes={MANY_STATES},
        takes_guess=True,
        gives=Gives.PLAN | Gives.COSTATES,
        run=plan_by_sweeps,
    ),
    Method(
        name="penalty",
        takes={CONSTRAINTS, MOVING_BOUNDS, MANY_STATES},
        takes_guess=True,
        gives=Gives.PLAN | Gives.COSTATES,
        run=plan_by_sweeps,
    ),
)
METHODS = {method.name: method for method in _TABLE}


def choose_method(problem: Problem, name: str | None, guess: Policy | None) -> Method:
    """The method of that name or else the default, refused unless it takes the problem and the guess."""
    method = METHODS[checks.known(name, METHODS, "method", "method")] if name else _default(problem)
    if guess is not None and not method.takes_guess:
        raise ModelError(f'guess: method="{method.name}" needs none. Leave it out.')
    if refused := list(method.refused(problem)):
        # The feature that leaves the fewest ways out is the one to hear of first.
        raise _refusal(method, min(refused, key=lambda feature: len(_alternatives(method, feature))), problem)
    return method


def methods_giving(result: Gives) -> str:
    """Their names, for a message."""
    return _listed(method for method in METHODS.values() if result in method.gives)


def _default(problem: Problem) -> Method:
    """The first method that takes the problem, or else the one that gets furthest through FEATURES.

    Plans come first: where one is possible there is no noise, and feedback would add only cost.
    """
    reached = {}
    for method in sorted(METHODS.values(), key=lambda method: Gives.PLAN not in method.gives):
        obstacle = next(method.refused(problem), None)
        if obstacle is None:
            return method
        reached[method.name] = FEATURES.index(obstacle)
    return METHODS[max(reached, key=lambda name: reached[name])]


def _alternatives(method: Method, feature: Feature) -> list[Method]:
    """The methods that take a feature and give the same kind of answer; failing those, the first that takes it."""
    able = [other for other in METHODS.values() if feature in other.takes]
    return [other for other in able if other.gives & method.gives] or able[:1]


def _refusal(method: Method, feature: Feature, problem: Problem) -> ModelError:
    others, without_noise = _alternatives(method, feature), ""
    if NOISE.find(problem) and not any(NOISE in other.takes for other in others):
        without_noise = " on the model without noise, model.with_noise(None)"
    words = feature.refusal.format(others=_listed(others), without_noise=without_noise, found=feature.find(problem))
    return ModelError(f'method="{method.name}" {words}')


def _listed(methods: Iterable[Method]) -> str:
    return " or ".join(f'"{method.name}"' for method in methods)
