"""Policies to start training from: the best constant controls, and a plan that was made without noise."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochepi.expressions.tree import Expr, evaluate
from stochepi.expressions.variables import at_time
from stochepi.network.prices import Limits
from stochepi.network.time_basis import knots_for, phases_at
from stochepi.network.time_grid import Pace
from stochepi.network.training_paths import Candidate, Ends, TrainingPaths, Visit
from stochepi.network.trial_paths import features_for, pace_for, trial_visit
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Bounds
from stochepi.system.network import Features, Network
from stochepi.system.policy import Policy
from stochepi.system.squashing import between, is_finite, network_output

_NARROW, _WIDE = 32, 64  # units in a hidden layer
_NARROW_UP_TO = 24  # states
_FEW_CONTROLS = 6  # more than so many are tried together, by their bounds
# The values to try, in the order of preference. An output near 0 leaves training the most room both ways.
_OUTPUTS = (0.0, -1.0, 1.0, -2.5, 2.5, -5.0, 5.0, -9.0, -15.0, -24.0)
_NEAR_OUTPUTS = 5
_SCALES = tuple(4.0 ** np.arange(20, -16, -1))
_GAINS = tuple(2.0 ** -np.arange(0, 24, 1.5))
_TOLERATED = 0.25  # of the cost's size: what a start may cost over the best one, and still be preferred
_TOLERATED_BREACH = 1.0  # likewise for constraints, in their units
_FAR_OUTPUT, _FULL_GAIN = 2.5, 0.1  # a control with a smaller gain has bounds far wider than it can use
_UNUSED = 0.01  # a plan that keeps a control under this share of its trial scale says nothing of that scale
_TABLED = np.sinh(np.linspace(-5, 5, 1001))  # outputs between which a squashing is inverted
_PLAN_MARGIN = 4.0  # a plan's outputs are kept within this, about 2 % of the range from a bound


class Start(NamedTuple):
    """A policy that does not read the state yet, and how far one unit of training should move each output."""

    candidate: Candidate
    gains: Array


def cost_size(cost: Array) -> float:
    """What a change in the mean of these costs is measured against."""
    with np.errstate(all="ignore"):
        return max(abs(float(cost.mean())), float(cost.std()), np.finfo(float).tiny ** 0.25)


def constant_start(paths: TrainingPaths, limits: Limits, pace: Pace) -> Start:
    """Constant controls that cost little on a block of trial paths. This also finds the scale of an unbounded one."""
    equations, block = paths.stand_in.system.equations, paths.fresh(1)
    count, decisions = len(equations.controls), paths.shares_of(equations.constants)
    outputs, scales, gains = np.zeros(count), np.ones(count), np.ones(count)
    is_bounded = np.array([[is_finite(equations, end) for end in ends] for ends in equations.controls.values()], bool)
    is_bounded = is_bounded.reshape(count, 2)

    def tried(at: Array, of_scales: Array) -> Ends:
        return paths.ends(_blind(paths, np.zeros(1), at[None], of_scales, decisions), pace, block)

    def changed(array: Array, members: Sequence[int], value: float) -> Array:
        return np.where(np.isin(np.arange(count), members), value, array)

    def both_ways(members: Sequence[int], by: float, of_scales: Array) -> list[Ends]:
        return [tried(outputs + changed(np.zeros(count), members, side * by), of_scales) for side in (1, -1)]

    constants = paths.constants(_blind(paths, np.zeros(1), outputs[None], scales, decisions))
    classes = _classes(list(equations.controls.values()))
    scales[~is_bounded.all(axis=1)] = _SCALES[-1]
    for members in classes:
        if is_bounded[members[0]].all():
            trials = [[tried(changed(outputs, members, output), scales)] for output in _OUTPUTS]
            if cost_size(trials[-1][0].cost) < cost_size(trials[-2][0].cost) / 10:
                trials = trials[:_NEAR_OUTPUTS]  # the cost vanishes at the bound, and so gives no size to be near to
            outputs[members] = _OUTPUTS[_preferred(trials, limits, constants, pace)]
        else:
            by = 0.0 if is_bounded[members[0]].any() else 1.0
            trials = [both_ways(members, by, changed(scales, members, scale)) for scale in _SCALES]
            scales[members] = _SCALES[_preferred(trials, limits, constants, pace)]
    base = tried(outputs, scales).cost
    for members in classes:
        gains[members] = next((gain for gain in _GAINS if _is_mild(base, both_ways(members, gain, scales))), 1.0)
    return Start(_blind(paths, np.zeros(1), outputs[None], scales, decisions), gains)


def _classes(bounds: Sequence[tuple[Expr, Expr]]) -> list[list[int]]:
    if len(bounds) <= _FEW_CONTROLS:
        return [[k] for k in range(len(bounds))]
    classes: dict[object, list[int]] = {}
    for k, ends in enumerate(bounds):
        classes.setdefault(tuple(end if end.op == "num" else None for end in ends), []).append(k)
    return list(classes.values())


def _preferred(trials: Sequence[Sequence[Ends]], limits: Limits, constants: dict[str, float], pace: Pace) -> int:
    """The first trial that is about as near to the constraints as any, and among those about as cheap."""
    with np.errstate(all="ignore"):
        costs = np.array([np.mean([ends.cost for ends in trial], axis=0) for trial in trials])
        breaches = np.array([min(limits.breach(ends, constants, pace.end) for ends in trial) for trial in trials])
        usable = np.isfinite(costs.std(axis=1)) & np.isfinite(breaches)
        if not usable.any():
            return 0
        usable &= breaches <= breaches[usable].min() + _TOLERATED_BREACH
        means = np.where(usable, costs.mean(axis=1), np.inf)
    return int(np.argmax(means <= means.min() + _TOLERATED * cost_size(costs[means.argmin()])))


def _is_mild(base: Array, moved: Sequence[Ends]) -> bool:
    with np.errstate(all="ignore"):
        return bool(abs(np.mean([ends.cost for ends in moved]) - base.mean()) <= cost_size(base))


def _blind(paths: TrainingPaths, knots: Array, outputs: Array, scales: Array, decisions: Array) -> Candidate:
    """The network that gives these outputs over (knot, control), whatever the state."""
    states = paths.stand_in.states
    features = Features(states, np.zeros(0, int), np.zeros(0), np.zeros(len(states)), np.ones(len(states)))
    return Candidate(_with_outputs(features, outputs, _NARROW), knots, scales, decisions)


def _with_outputs(features: Features, outputs: Array, width: int) -> Network:
    count, biases = len(features.centres), np.column_stack([np.zeros((len(outputs), 2 * width)), outputs])
    first, second, last = (
        np.zeros((count, width)),
        np.zeros((width, width)),
        np.zeros((width + count, outputs.shape[1])),
    )
    return Network(features, first, second, last, biases)


def far_starts(constant: Start) -> list[Start]:
    """Far more of every control, and far less. They may lead to another strategy, such as another edge to leave by."""
    network, starts = constant.candidate.network, []
    for side in (1, -1) if 0 < len(constant.gains) <= _FEW_CONTROLS else ():
        outputs = network.biases[:, 2 * _NARROW :]
        far = np.where(constant.gains >= _FULL_GAIN, side * _FAR_OUTPUT, outputs + side * _FAR_OUTPUT * constant.gains)
        if abs((far - outputs) / constant.gains).max() > 1:
            moved = _with_outputs(network.features, far, _NARROW)
            starts.append(Start(dataclasses.replace(constant.candidate, network=moved), constant.gains))
    return starts


def plan_start(paths: TrainingPaths, constant: Start, plan: Policy, pace: Pace) -> Start:
    """A plan on the engine's clock, moved a little off its bounds. Moving bounds are read as they are at the start."""
    system, equations = paths.stand_in.system, paths.stand_in.system.equations
    knots, scales = pace.spread(4 * int(pace.steps[-1]) + 2), constant.candidate.scales.copy()
    outputs = np.zeros((len(knots), len(equations.controls)))
    at_start = {**dict.fromkeys(system.inputs, 0.0), **equations.constants, **equations.start, **at_time(0.0)}
    for k, written in enumerate(equations.controls.values()):
        wanted, bounds = np.interp(knots, plan.times, plan.values[k]), Bounds(*map(system.close, written))
        has_low, has_high = (is_finite(equations, end) for end in bounds)
        if not (has_low and has_high):
            origin = evaluate(bounds.low if has_low else bounds.high, at_start) if has_low or has_high else 0.0
            typical = float(np.sqrt(np.mean((wanted - origin) ** 2)))
            scales[k] = typical if typical > _UNUSED * scales[k] else scales[k]
        control = between(equations, bounds, network_output(k), scales[k])
        reached = np.broadcast_to(evaluate(control, at_start | {network_output(k).name: _TABLED}), _TABLED.shape)
        of_constant = constant.candidate.network.biases[0, 2 * _NARROW + k]
        lowest = min(of_constant, 0) - _PLAN_MARGIN if has_low else -np.inf
        outputs[:, k] = np.clip(np.interp(wanted, reached, _TABLED), lowest, _PLAN_MARGIN if has_high else np.inf)
    decisions = paths.shares_of({**equations.constants, **dict(plan.decisions)})
    return Start(_blind(paths, knots, outputs, scales, decisions), constant.gains)


def ready_to_learn(paths: TrainingPaths, start: Start, pace: Pace) -> tuple[Candidate, Pace, Visit]:
    """The same controls from a network whose features and knots suit its trial paths; their pace; and the paths."""
    stand_in, (blind, gains) = paths.stand_in, start
    pace = pace_for(stand_in, trial_visit(paths, blind, pace, 0 * gains))
    visit = trial_visit(paths, blind, pace, gains / 2)
    knots = knots_for(stand_in, pace, paths.breaks(paths.constants(blind), pace.end))
    outputs = np.array(
        [np.interp(phases_at(knots), blind.knots, line) for line in blind.network.biases.T[2 * _NARROW :]]
    )
    width = _NARROW if len(stand_in.states) <= _NARROW_UP_TO else _WIDE
    network = _with_outputs(features_for(stand_in, visit), outputs.reshape(-1, len(knots)).T, width)
    return dataclasses.replace(blind, network=network, knots=knots), pace, visit
