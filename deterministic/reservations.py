"""What the reader of an ODE's path has to be told: a flow that ran backwards, a lost wave, a broken constraint."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from stochepi import checks
from stochepi.deterministic.assessment import Assessment
from stochepi.deterministic.ode_run import CHATTER, SMALLEST
from stochepi.deterministic.trajectory import Trajectory
from stochepi.expressions.intervals import Interval, interval_of
from stochepi.expressions.tree import Expr, Point, evaluate, evaluate_all, names_in
from stochepi.expressions.variables import CLOCK, TIME
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.equations import Flow
from stochepi.system.system import System

# A rate that changes sign if what it reads moves by this share is a zero, within the error of the integration.
_UNCERTAINTY = 1e-8
_BROKEN = 1e-4  # of a constraint's size: what the methods for plans may leave
_NEARLY_EMPTY = 1e-9  # of a compartment: where a limit to its growth no longer acts
_SEED = 1e-100  # so small that a model is linear in it, and yet its products do not underflow
_COMES_BACK = 1e-30  # a compartment that would grow to this from under SMALLEST is on its way to a wave
_MOST_REVERSALS = 10  # that are told of; a flow in each of a thousand towns would give a thousand warnings
_TRACED = 40  # compartments, at most, whose growth is tried: those that flows join most closely to the first that faded
_VALUES_AT_ONCE = 5_000_000  # of rates or states, which bounds the memory that a check takes
_TRIED_TIMES = 400  # a growth rate need only be known roughly


def reversible_flows(system: System, constants: Point) -> list[Flow]:
    """The flows whose rates might turn negative. A constant may be an array, of the values that many paths have."""
    ranges = {name: Interval(float(np.min(values)), float(np.max(values))) for name, values in constants.items()}
    ranges |= {name: Interval(0, math.inf) for name in system.equations.states.keys() - system.equations.signed}
    done: dict[Expr, Interval] = {}
    return [flow for flow in system.equations.flows if interval_of(system.close(flow.rate), ranges, done).low < 0]


def reservations(system: System, path: Trajectory, reversible: Sequence[Flow] | None = None) -> Iterator[str]:
    """The warnings that are due on a path of a system. Many paths can share one list of `reversible_flows`."""
    shown = system.equations.clock.shown
    if path.run.work.widths[CHATTER]:
        yield (
            "The path chatters about a threshold in a rate or rule, or passes too many stairs of a floor to stop at "
            "each, so its errors may reach a percent."
        )
    doubtful = reversible_flows(system, path.constants) if reversible is None else reversible
    reversals = ((flow, _reversal(system, flow, path)) for flow in _seen_negative(system, doubtful, path))
    for flow, time in itertools.islice(((flow, time) for flow, time in reversals if time is not None), _MOST_REVERSALS):
        yield (
            f"{flow.place}: its rate turned negative at {shown(time, 4)}, where the flow ran backwards. "
            "If it should stop there, write the rate as max(..., 0). If not, write each direction as a flow."
        )
    yield from _lost_waves(system, path)


def breaches(assessment: Assessment) -> Iterator[str]:
    """A warning for each constraint that a policy breaks."""
    path = assessment.trajectory
    for violation in assessment.violations:
        constraint, time = violation.constraint, violation.time
        if not violation.amount > 0:
            continue
        sides = (constraint.small, constraint.large)
        point = path.at(path.times, names=names_in(sides))
        fixed = [side for side in sides if side.names <= path.constants.keys() and evaluate(side, point) != 0]
        size = max(float(np.nanmax(np.abs(evaluate(side, point)))) for side in fixed or sides)
        if violation.amount > _BROKEN * size:
            when = "" if time is None else f" at {path.system.equations.clock.shown(time, 4)}"
            yield (
                f'This policy breaks "{constraint.text}" by {violation.amount:.4g}{when}, so its cost cannot be set '
                "beside that of one which keeps it. `.violations` has every constraint."
            )


def _seen_negative(system: System, flows: Sequence[Flow], path: Trajectory) -> list[Flow]:
    """Those whose rates are negative at the end of some step."""
    if not flows:
        return []
    (times, sides), rates = path.scan(pieces=1), [system.close(flow.rate) for flow in flows]
    names, negative = names_in(rates), np.zeros(len(flows), bool)
    at_once = max(_VALUES_AT_ONCE // (len(flows) + len(names)), 1)
    for first in range(0, len(times), at_once):
        point = path.at(times[first : first + at_once], sides[first : first + at_once], names)
        negative |= [np.any(rate < 0) for rate in evaluate_all(rates, point)]
    return list(itertools.compress(flows, negative))


def _reversal(system: System, flow: Flow, path: Trajectory) -> float | None:
    """When a flow first ran backwards. Births that turn to deaths as their compartment fills do not count."""
    if flow.change.keys() <= system.equations.signed:
        return None
    times, sides = path.scan(pieces=1)
    tree = system.close(flow.rate)
    point = path.at(times, sides, tree.names.union(flow.change))
    rate = evaluate(tree, point) + 0 * times
    backwards = rate < 0
    for name in tree.names - CLOCK if backwards.any() else ():
        backwards &= -rate > abs(evaluate(tree, point | {name: point[name] * (1 + _UNCERTAINTY)}) - rate)
    if not flow.sources:
        backwards &= evaluate(tree, point | {name: _NEARLY_EMPTY * point[name] for name in flow.change}) < 0
    if not backwards.any():
        return None
    # Steps may be long, so the change of sign before that is placed between the two points around it.
    forwards = np.flatnonzero(rate[: np.argmax(backwards)] >= 0)
    if not len(forwards):
        return 0.0
    k = forwards[-1]
    return float(np.interp(0, [rate[k + 1], rate[k]], [times[k + 1], times[k]]))


def _lost_waves(system: System, path: Trajectory) -> Iterator[str]:
    """Warns if compartments fell under the smallest number that is followed, and would have grown again."""
    starts = path.run.dense.pieces[: path.steps, 0]
    if np.count_nonzero(abs(starts) >= SMALLEST) == np.count_nonzero(starts):
        return  # nothing was that small, which a sample's thousands of paths need to know quickly
    sizes = path.sizes_at_steps
    fading = {name: (sizes[name] > 0) & (sizes[name] < SMALLEST) for name in system.equations.states}
    if system.equations.is_large:  # towns that an outbreak has yet to reach are that small too, on their way up
        fading = {name: steps & (np.maximum.accumulate(sizes[name]) > _SEED) for name, steps in fading.items()}
    names = [name for name, steps in fading.items() if steps.any()]
    if not names:
        return
    if len(names) > _TRACED:
        names = _nearest(system, min(names, key=lambda name: int(np.argmax(fading[name]))), set(names))
    times = np.linspace(path.times[min(np.argmax(fading[name]) for name in names)], path.end, _TRIED_TIMES)
    velocity = [system.close(system.equations.velocity[name]) for name in names]
    point = path.at(times, names=names_in(velocity).union(names))
    growth = _growth_rate(system, names, velocity, point) * (times[1] - times[0])
    size = np.zeros(len(times))  # the logarithm of what is lost, in units of SMALLEST
    for k in range(1, len(times)):
        if any(abs(np.ravel(point[name])[k]) < _SEED for name in names) or size[k - 1] > 0:
            size[k] = size[k - 1] + growth[k]
    shown = system.equations.clock.shown
    if (back := size > math.log(_COMES_BACK / SMALLEST)).any():
        yield (
            f"{checks.shorten(' and '.join(names), checks.LIST_WIDTH)} fell below {SMALLEST:g} at "
            f"{shown(times[0], 4)}, and could not be followed. The wave that would grow from there after "
            f"{shown(times[np.argmax(back)], 4)} is missing or mistimed. Add a flow of imported cases, or use "
            'noise="demographic", under which an infection dies out.'
        )


def _nearest(system: System, first: str, among: set[str]) -> list[str]:
    """The compartments that the flows of the `first` change or read, and then those of their flows, and so on."""
    equations, found = system.equations, [first]
    for name in found:
        for flow in (equations.flows[k] for k in equations.flows_of[name]):
            found += [other for other in [*flow.change, *sorted(flow.rate.names)] if other in among]
            found[:] = list(dict.fromkeys(found))[:_TRACED]
    return found


def _growth_rate(system: System, names: list[str], velocity: list[Expr], point: Point) -> Array:
    """At each time, that of a trace of these compartments, with their delayed values taken as the present ones."""

    def slopes(seeded: str | None) -> Array:
        values: dict[str, Numbers] = {**point, **{name: _SEED * (name == seeded) for name in names}}
        values |= {lag.variable.name: values[lag.name] for lag in system.lags if lag.name in names}
        return np.array([slope + 0 * point[TIME.name] for slope in evaluate_all(velocity, values)])

    unseeded = slopes(None)
    jacobians = np.array([slopes(name) - unseeded for name in names]).T / _SEED
    return np.asarray(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0)).real.max(axis=1))
