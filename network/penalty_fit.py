"""Fitting the planner's penalty. A poor fit makes the bound loose, and never wrong.

First comes a regression: the penalty's slopes in the normals are fitted to those of the policy's cost. Then the bound
itself is raised. Its gradient is that of the penalty at the planner's controls, less that at the policy's, whose mean
is zero and whose noise is nearly the same.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from stochepi.expressions.tree import Point, evaluate_all
from stochepi.expressions.variables import at_time
from stochepi.native.network_kernel import COLUMNS
from stochepi.network.foresight import (
    BREACH_WEIGHT,
    PROBED,
    Foresight,
    gain,
    inverse_spread,
    least_size,
    lever_form,
    limit_names,
    typical_control,
)
from stochepi.network.network_adjoint import Gradient
from stochepi.network.planner import Goal, Paths, Penalty, Planner, Scenario
from stochepi.network.soap import Soap
from stochepi.network.sweeps import Block, Sweeper, Weights
from stochepi.numerics.arrays import Array
from stochepi.system.network import Features, Network

Direction = Callable[[Planner, Block, Paths], Gradient]

_TINY = 1e-100
_KNOTS, _MOST_JUMPS = 25, 12  # of the biases; and the most breakpoints at which they may jump
_NARROW, _WIDE, _NARROW_UP_TO = 32, 64, 8  # units in a hidden layer, and the most inputs for the first
_OF_SIZE, _ROOT_OFFSET = 0.01, 0.003  # shares of a typical value, under which a ratio fades and a root turns straight
_SECOND_GAIN = 3.0  # z2 is about z1 times this, over the root of the horizon
_STIFFNESS = 10.0  # breaking a limit by its own size all the time costs half this many times the cost
_MOST_APART = 8  # more controls than this share a unit if they have the same kind of bounds
_STRAIGHT_SIZES = 4.0  # the most by which a shift of one unit would change the cost, if its slopes held
_OCTAVES = 48  # the most by which a lever's unit differs from 1
_CLIPPED = 6.0  # times their typical size, beyond which slopes are cut off: near a root's zero they have no variance
_REGRESSION_RATE, _ASCENT_RATE = 0.02, 0.004
_SHORT_DESCENT = 6  # iterations, which find most of a gap
SWEEPS_PER_ASCENT = _SHORT_DESCENT + 5


def blank_planner(foresight: Foresight, goal: Goal) -> Planner:
    """One with no penalty, whose constants are yet to be found."""
    count = len(foresight.inputs)
    features = Features(foresight.inputs, np.zeros(0, int), np.zeros(0), np.zeros(count), np.ones(count))
    network = _first_network(foresight, features, knots=1, seed=0)
    constants = dict.fromkeys(foresight.chain.frame.shared.keys() - foresight.stand_in.system.constants.keys(), 1.0)
    units = np.ones(len(foresight.stand_in.system.equations.controls))
    return Planner(foresight, goal, Penalty(Weights(network), np.zeros(1), constants, is_on=False), 1.0, units)


def cost_size(costs: Array) -> float:
    """What gaps and errors are measured against."""
    return max(float(abs(costs).mean()), _TINY)


def scaled_planner(blank: Planner, block: Block, paths: Paths, breaks: Array, seed: int) -> Planner:
    """A planner whose units and features suit some trial paths. Its penalty is still zero."""
    foresight, end = blank.foresight, float(paths.nodes[-1])
    scenario = Scenario(blank, block, paths)
    costs = scenario.cost(scenario.policy_levers)
    of_given = scenario.slopes()
    slopes = of_given[:, : foresight.noises] / np.sqrt(np.diff(paths.nodes))[:, None, None]
    states = scenario.history(foresight.stand_in.states)
    constants = {**blank.penalty.constants, **_gains(foresight, slopes, end)}
    constants |= {inverse_spread(k).name: 1 / spread for k, spread in enumerate(_spreads(states).tolist())}
    constants |= _typical_controls(foresight, scenario.policy_levers, states.mean(axis=0))

    planner = dataclasses.replace(blank, size=cost_size(costs)).with_penalty(constants=constants)
    # A cost that levels off hides how far a shift has gone. Its slope does not.
    steepness = _typical(abs(of_given[:, foresight.levers]).sum(axis=0), 1)
    units = np.fmin(_units(planner, scenario, costs), _STRAIGHT_SIZES * planner.size / steepness)
    planner = dataclasses.replace(planner, units=units if planner.size > _TINY else np.ones_like(units))
    constants |= {BREACH_WEIGHT.name: _STIFFNESS * planner.size / end, **_limit_sizes(planner, block, paths)}
    scenario = Scenario(planner, block, paths)
    scenario.cost(scenario.policy_levers)
    inputs = scenario.history(foresight.inputs)
    for k, row in foresight.sizes.items():
        constants[least_size(k).name] = _OF_SIZE * float(_typical(inputs[:, foresight.inputs.index(row)])) or 1.0
    knots = np.linspace(0, end, _KNOTS)
    if len(breaks) <= _MOST_JUMPS:
        knots = np.sort(np.concatenate([np.setdiff1d(knots, breaks), breaks, breaks]))
    network = _first_network(foresight, _features(foresight, inputs), len(knots), seed)
    return planner.with_penalty(weights=Weights(network), knots=knots, constants=constants, is_on=True)


def _typical(values: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """The root mean square."""
    return np.asarray(np.sqrt(np.mean(np.nan_to_num(values, posinf=0, neginf=0) ** 2, axis=axis)))


def _spreads(values: Array) -> Array:
    """Over the points. For what does not vary, its size; and for what is always zero, 1."""
    spreads, sizes = values.std(axis=0), _typical(values)
    return np.where(spreads > 1e-9 * sizes, spreads, np.where(sizes > 0, sizes, 1))


def _gains(foresight: Foresight, slopes: Array, end: float) -> dict[str, float]:
    firsts = _typical(slopes, (0, 2))
    seconds = [_SECOND_GAIN * np.sqrt(firsts[k] * firsts[j] / end) for k, j in foresight.pairs]
    return {gain(k).name: float(value) for k, value in enumerate([*firsts, *seconds])}


def _typical_controls(foresight: Foresight, levers: Array, states: Array) -> dict[str, float]:
    """Away from the bounds, at which a noise may vanish."""
    system, found = foresight.stand_in.system, {}
    point: Point = {
        **dict.fromkeys(system.inputs, 0.0),
        **system.constants,
        **dict(zip(foresight.stand_in.states, states, strict=True)),
        **at_time(0.0),
    }
    for k, bounds in enumerate(system.equations.controls.values()):
        origin, reach, _, high = lever_form(system.equations, bounds)
        origin_value, reach_value = evaluate_all(map(system.close, (origin, reach)), point)
        lever = min(float(_typical(levers[:, k], (0, 1))) or 0.5, 0.9 * high)
        found[typical_control(k).name] = float(origin_value + reach_value * lever)
    return found


def _units(planner: Planner, scenario: Scenario, costs: Array) -> Array:
    """For each lever, the largest power of two by which it may be shifted and change the cost by less than its size."""
    low, high = (end[:, 0] for end in planner.box)
    kinds = np.arange(len(low)) if len(low) <= _MOST_APART else np.isfinite(low) + 2 * np.isfinite(high)
    units = np.ones(len(low))
    for kind in np.unique(kinds):
        members = kinds == kind
        mild, strong = -_OCTAVES, 1 if np.isfinite(high[members]).all() else _OCTAVES
        while strong - mild > 1:
            middle = 0 if strong == 1 and mild == -_OCTAVES else (mild + strong) // 2
            moved = [
                scenario.cost(planner.shifted(scenario.policy_levers, members * side * 2.0**middle)) for side in (1, -1)
            ]
            is_mild = np.mean(abs(np.mean(moved, axis=-1) - costs.mean())) <= planner.size
            mild, strong = (middle, strong) if is_mild else (mild, middle)
        # A cost of exactly zero has no size, and a lever that does nothing has no unit.
        units[members] = 1.0 if abs(mild) >= _OCTAVES - 1 else 2.0**mild
    return units


def _limit_sizes(planner: Planner, block: Block, paths: Paths) -> dict[str, float]:
    names = [limit_names(k) for k in range(planner.foresight.limits)]
    scenario, squares = Scenario(planner, block, paths), []
    for shift in (0.0, 0.5):
        scenario.cost(planner.shifted(scenario.policy_levers, shift))
        squares.append(block.values(row.name for _, row in names))
    sizes = _typical(np.sqrt(np.array(squares) / paths.nodes[-1]), (0, 2))
    return {constant.name: 1 / (size or 1) for (constant, _), size in zip(names, sizes.tolist(), strict=True)}


def _features(foresight: Foresight, inputs: Array) -> Features:
    rooted = np.flatnonzero(np.isin(foresight.inputs, foresight.positive))
    sizes = _typical(inputs[:, rooted])
    plain = Features(foresight.inputs, rooted, _ROOT_OFFSET * np.where(sizes > 0, sizes, 1), np.zeros(0), np.zeros(0))
    values = plain.unscaled(inputs)
    return dataclasses.replace(plain, centres=values.mean(axis=0), scales=_spreads(values))


def _first_network(foresight: Foresight, features: Features, knots: int, seed: int) -> Network:
    """Random hidden layers, and outputs of zero."""
    random, count = np.random.default_rng(seed), len(features.centres)
    width, outputs = _NARROW if len(foresight.inputs) <= _NARROW_UP_TO else _WIDE, len(foresight.chain.rows.outputs)
    first, second = (random.normal(size=(rows, width)) / np.sqrt(rows) for rows in (count, width))
    # Each hidden unit starts on its own slope in time, so that the layers can mix time with the state.
    hidden = random.normal(size=(2, 2 * width)) / 2
    biases = np.column_stack([hidden[0] + np.linspace(-1, 1, knots)[:, None] * hidden[1], np.zeros((knots, outputs))])
    return Network(features, first, second, np.zeros((width + count, outputs)), biases)


def regressed(planner: Planner, sweeper: Sweeper, pool: Sequence[Paths], steps: int) -> Planner:
    """With its penalty fitted to the slopes of the policy's cost on a `pool` of blocks."""
    return _trained(planner, sweeper, pool, _regression, steps, _REGRESSION_RATE)


def ascended(
    planner: Planner, sweeper: Sweeper, pool: Sequence[Paths], steps: int, reached: dict[Paths, Array]
) -> Planner:
    """With its penalty moved so as to raise the bound. `reached` keeps where each block's last descent ended."""
    return _trained(planner, sweeper, pool, functools.partial(_ascent, reached), steps, _ASCENT_RATE)


def _regression(planner: Planner, block: Block, paths: Paths) -> Gradient:
    """The way in which the network lowers the squared slopes of the policy's penalised cost in the normals."""
    scenario, foresight = Scenario(planner, block, paths), planner.foresight
    scenario.cost(scenario.policy_levers)
    residuals = np.nan_to_num(scenario.slopes()[:, : foresight.noises], posinf=0, neginf=0) / planner.size
    most = _CLIPPED * _typical(residuals, (0, 2))[:, None]
    scenario.given[:, foresight.probes] = np.clip(residuals, -most, most)
    return block.backward({PROBED.name: 1 / planner.size})


def _ascent(reached: dict[Paths, Array], planner: Planner, block: Block, paths: Paths) -> Gradient:
    """The way in which the network raises the bound, as far as a short descent shows it."""
    scenario = Scenario(planner, block, paths)
    start = scenario.cheapest([scenario.policy_levers, reached[paths]]) if paths in reached else scenario.policy_levers
    found = scenario.improve(start, _SHORT_DESCENT)
    reached[paths] = found.point.astype(np.float32)
    gaps = np.maximum(scenario.cost(scenario.policy_levers) - found.value, 0)
    counted = np.nan_to_num(np.minimum(1, _CLIPPED * np.median(gaps) / gaps)) / (COLUMNS * planner.size)
    at_policy = scenario.network_slopes(counted)
    scenario.cost(found.point)
    return Gradient(*(a - b for a, b in zip(scenario.network_slopes(counted), at_policy, strict=True)))


def _trained(
    planner: Planner, sweeper: Sweeper, pool: Sequence[Paths], direction: Direction, steps: int, rate: float
) -> Planner:
    """After so many steps, each on one block of the `pool`, at a rate that rises briefly and then falls to zero."""
    network = planner.penalty.weights.network
    optimisers: Mapping[str, Soap] = {name: Soap(getattr(network, name).shape) for name in Gradient._fields}
    for step, paths in zip(range(steps), itertools.cycle(pool)):
        (gradient,) = sweeper.map(lambda block, _, a=planner, b=paths: direction(a, block, b), [0])  # type: ignore[misc]
        if not all(np.isfinite(part).all() for part in gradient):
            continue
        length = rate * min((step + 1) / 10, 1 - step / steps)
        moved = {
            name: getattr(network, name) + length * optimisers[name].direction(part.astype(float))
            for name, part in gradient._asdict().items()
        }
        network = dataclasses.replace(network, **moved)
        planner = planner.with_penalty(weights=Weights(network))
    return planner
