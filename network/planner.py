"""Blocks of paths with their noise laid open: what a policy pays on them, and the least that a planner can."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import ZERO, var, where
from stochepi.montecarlo.sampling import Sampler
from stochepi.native.network_kernel import COLUMNS
from stochepi.network.box_descent import Minimum, descend
from stochepi.network.foresight import BREACH, BREACH_WEIGHT, PENALTY, Foresight, lever_form
from stochepi.network.network_adjoint import Gradient
from stochepi.network.policy_replay import Replay
from stochepi.network.stand_in import STEP_STAGE
from stochepi.network.sweep_kernel import PAIRS, Course
from stochepi.network.sweeps import Block, Weights
from stochepi.network.time_grid import course_of, even_pace, nodes_of, steps_between
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.system import System

_NUMBERS_AT_ONCE = 2**22  # of a replay, which then takes 32 MB
_LEAST_DISCOUNT = 1e-12  # keeps the scale of a late control finite
_SETTLED_SHARE, _SETTLED_SIZE = 5e-3, 1e-5  # a recent fall under this share of the gap, or of the cost, is the end
_FIRST_SCALE = 0.1  # a cautious first step: in the units of a descent, the curvature is about 1
RUNAWAY = 1e3  # times the cost's size: a planner who gains more has found a way to gain without limit
_ROUNDS = 3  # of descent, between which the multipliers of limits are moved


@dataclass(frozen=True, eq=False)
class Paths:
    """A block of paths at one length of step, and what the policy does along them."""

    nodes: Array
    normals: Array  # over (step, noise, path). The second half of the paths mirrors the first
    levers: Array  # over (step, control, path)
    drawn: Mapping[str, Array]


@dataclass(frozen=True)
class Penalty:
    """A network and its knots, with the values of the constants of a `Foresight`."""

    weights: Weights
    knots: Array
    constants: Mapping[str, float]
    is_on: bool = True


@dataclass(frozen=True)
class Goal:
    """What is minimised along a path: some final rows times their `prices`, and a constant."""

    prices: Mapping[str, float]
    constant: float


class PathSource:
    """Draws fresh blocks, and replays a policy along them."""

    def __init__(self, foresight: Foresight, policy: System, sampler: Sampler, seed: int) -> None:
        stand_in, equations = foresight.stand_in, policy.equations
        levers = []
        for name, bounds in equations.controls.items():
            origin, reach, _, _ = lever_form(equations, bounds)
            levers.append(where(reach, (var(name) - origin) / reach, ZERO))
        self._replay = Replay(policy, stand_in.objective, sampler.ranges, levers)
        self._sampler, self._seed, self._used, self._noises = sampler, seed, 0, foresight.noises
        self.policy, self._rows = policy, foresight.levers.stop
        self.end = end = float(stand_in.objective.horizon or 0)
        self.breaks = self._replay.system.including(*stand_in.objective.costs).schedule().times(policy.constants, end)

    def nodes(self, steps: int) -> Array:
        """Those of about so many steps, which end at every breakpoint."""
        pace = even_pace(self.end, steps)
        return nodes_of(pace, self.breaks, steps_between(pace, self.breaks))

    def draw(self, nodes: Array, blocks: int, levels: int = 1) -> list[list[Paths]]:
        """Over (block, level). Each level halves the steps of the last, on the same Brownian paths."""
        grids = [
            np.interp(np.arange((len(nodes) - 1) * 2**k + 1), np.arange(len(nodes)) * 2**k, nodes)
            for k in range(levels)
        ]
        at_once, found = max(_NUMBERS_AT_ONCE // (len(grids[-1]) * self._rows * COLUMNS), 1), []
        for first in range(0, blocks, at_once):
            found += self._draw(grids, min(at_once, blocks - first))
        return found

    def _draw(self, grids: Sequence[Array], blocks: int) -> list[list[Paths]]:
        random = np.random.default_rng([self._seed, self._used])
        drawn = self._sampler.draw(self._seed, self._used * COLUMNS, blocks * COLUMNS)
        self._used += blocks
        half = random.standard_normal((len(grids[-1]) - 1, self._noises, blocks, PAIRS))
        normals = np.concatenate([half, -half], axis=-1).reshape(*half.shape[:2], blocks * COLUMNS)
        found: list[list[Paths]] = [[] for _ in range(blocks)]
        for nodes in reversed(grids):
            if len(normals) >= len(nodes):
                normals = (normals[0::2] + normals[1::2]) / np.sqrt(2)
            levers = np.nan_to_num(self._replay.run(nodes, normals, drawn), posinf=0, neginf=0)
            for k, levels in enumerate(found):
                own = slice(k * COLUMNS, (k + 1) * COLUMNS)
                own_normals, own_levers = (x[..., own].astype(np.float32) for x in (normals, levers))
                levels.insert(0, Paths(nodes, own_normals, own_levers, {name: x[own] for name, x in drawn.items()}))
        return found


@dataclass(frozen=True)
class Planner:
    """The problem that is solved along each path."""

    foresight: Foresight
    goal: Goal
    penalty: Penalty
    size: float  # of the cost
    units: Array  # of each lever: a shift by so much changes the cost by about its size

    def with_penalty(self, **changes: object) -> "Planner":
        """The same with some other fields of its penalty."""
        return dataclasses.replace(self, penalty=dataclasses.replace(self.penalty, **changes))  # type: ignore[arg-type]

    @functools.cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and greatest value of each lever, over (control, 1)."""
        equations = self.foresight.stand_in.system.equations
        ends = np.array([lever_form(equations, bounds)[2:] for bounds in equations.controls.values()], float)
        return ends[:, :1], ends[:, 1:]

    def shifted(self, levers: Array, units: Array | float) -> Array:
        """Levers that are moved by so many of their units, within their bounds."""
        return np.clip(levers + (units * self.units)[:, None], *self.box)


class Scenario:
    """A planner's work on one block of paths."""

    def __init__(self, planner: Planner, block: Block, paths: Paths) -> None:
        self._planner, self._block, self._foresight = planner, block, planner.foresight
        foresight, penalty, stand_in = planner.foresight, planner.penalty, planner.foresight.stand_in
        self._constants = {**stand_in.system.constants, **penalty.constants}
        course = foresight.course(course_of(stand_in.system, self._constants, paths.nodes, penalty.knots))
        self.course: Course = course if penalty.is_on else course._replace(knot=np.full_like(course.knot, -1))
        initial = stand_in.system.initial_state({**self._constants, **paths.drawn})
        self._start: dict[str, Numbers] = {name: initial[name] for name in stand_in.states}
        self._start |= {**stand_in.starts, **paths.drawn}
        self._start |= {copy: paths.drawn[name] for name, copy in foresight.copies.items()}
        self.given = np.zeros((len(paths.normals), foresight.probes.stop, COLUMNS))
        self.given[:, : foresight.noises] = paths.normals
        self.multipliers, self.sweeps = self.given[:, foresight.multipliers], 0
        self.policy_levers = np.clip(paths.levers.astype(float), *planner.box)
        self._steps = np.diff(paths.nodes)[:, None, None]
        discounts = np.maximum(np.exp(-stand_in.objective.discount * paths.nodes[:-1, None, None]), _LEAST_DISCOUNT)
        # In these units the curvature of a running cost is about the same for every lever at every step.
        self._metric = np.sqrt(self._steps * discounts / (self._steps * discounts).sum()) / planner.units[:, None]
        self._prices = {**planner.goal.prices, PENALTY.name: -1.0}

    def cost(self, levers: Array, *, with_limits: bool = False) -> Array:
        """Each path's cost less its penalty."""
        self.given[:, self._foresight.levers] = levers
        self._block.forward(self.course, self._planner.penalty.weights, self.given, self._start, self._constants)
        self.sweeps += 1
        self._last_prices = prices = self._prices | {BREACH.name: float(with_limits)}
        values = self._block.values(prices)
        return np.asarray(
            sum(price * row for price, row in zip(prices.values(), values, strict=True)) + self._planner.goal.constant
        )

    def slopes(self) -> Array:
        """Those of the last `cost` in the given numbers."""
        return self._block.slopes_in_given(self._last_prices)

    def network_slopes(self, counted: Array) -> Gradient:
        """Those of the last `cost` in the network, summed over paths with these weights."""
        return self._block.backward({name: price * counted for name, price in self._last_prices.items()})

    def history(self, names: Sequence[str]) -> Array:
        """Over (point, name): some rows at each step of the last `cost`, on the paths that had not left."""
        alive = self._foresight.stand_in.alive
        steps = np.flatnonzero(self.course.stage[: self._block.taken] == STEP_STAGE)
        values = self._block.history(names, steps).transpose(0, 2, 1)
        return values[self._block.history([alive], steps)[:, 0] > 0] if alive else values.reshape(-1, len(names))

    def cheapest(self, candidates: Sequence[Array]) -> Array:
        """For each path, the levers among some that cost it least."""
        inside = np.clip(candidates, *self._planner.box)
        costs = np.nan_to_num([self.cost(levers, with_limits=True) for levers in inside], nan=np.inf, neginf=np.inf)
        return np.asarray(np.take_along_axis(inside, costs.argmin(axis=0)[None, None, None], axis=0)[0])

    def improve(self, levers: Array, iterations: int, above: Array | None = None) -> Minimum:
        """Descends from some levers. It stops once it has settled or run away, as judged by its gap under `above`."""
        planner, rows, metric = self._planner, self._foresight.levers, self._metric

        def function(point: Array) -> tuple[Array, Array]:
            value = self.cost(point.reshape(levers.shape) / metric, with_limits=True)
            return value / planner.size, (self.slopes()[:, rows] / (metric * planner.size)).reshape(point.shape)

        def is_settled(value: Array, fall: Array) -> bool:
            gap = np.mean(np.maximum(above / planner.size - value, 0)) if above is not None else 0
            return bool(gap > RUNAWAY or fall.mean() <= max(_SETTLED_SHARE * gap, _SETTLED_SIZE))

        low, high = ((end * metric).reshape(-1, 1) for end in planner.box)
        start = (levers * metric).reshape(-1, COLUMNS)
        found = descend(
            function, start, (low, high), first_scale=_FIRST_SCALE, iterations=iterations, is_settled=is_settled
        )
        point = np.clip(found.point.reshape(levers.shape) / metric, *planner.box)
        return Minimum(point, found.value * planner.size, found.late_fall * planner.size, found.settled)

    def minimum(self, levers: Array, iterations: int, above: Array) -> Minimum:
        """As `improve`, in rounds that bring the limits on the controls nearer to holding."""
        rows = self._foresight.multipliers
        found = self.improve(levers, iterations, above)
        for _ in range(_ROUNDS - 1 if self._foresight.limits else 0):
            self.cost(found.point, with_limits=True)
            moves = self.slopes()[:, rows] / (self._steps * self._constants[BREACH_WEIGHT.name])
            self.multipliers += np.nan_to_num(moves, posinf=0, neginf=0)
            found = self.improve(found.point, iterations, above)
        return found
