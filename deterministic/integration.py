"""Integrating a model without noise, with its delays, events and edges, to about 1e-8."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi import limits
from stochepi.deterministic import runge_kutta as rk
from stochepi.errors import SolveError, warn
from stochepi.expressions.tree import COMPARISONS, PHASE, TIME, ZERO, Expr, apply, evaluate, names_in, var, walk, where
from stochepi.model.problem import Edge
from stochepi.native.inputs import INPUT_ROWS, Inputs, pack_inputs
from stochepi.native.jit import address
from stochepi.native.source import Frame, numbered
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy
from stochepi.system.schedule import SAME_TIME, distinct
from stochepi.system.system import System, values_of

TOLERANCE = 1e-10
_SLIDING_STEPS = 1000


@dataclass(frozen=True)
class Trajectory:
    """A solution as a function of time. Its k-th integral is named "@integral{k}"."""

    rows: Mapping[str, int]
    constants: Mapping[str, Any]
    run: rk.Run
    inputs: Inputs
    steps: int
    exited: bool

    @property
    def times(self) -> Array:
        """The ends of the integrator's steps."""
        return self.run.times[: self.steps + 1]

    @property
    def end(self) -> float:
        """When the run stopped."""
        return float(self.times[-1])

    def at(self, times: Any, side: Any = 1) -> dict[str, Any]:
        """Values for expressions at some times: just after each, or with `side` -1 just before."""
        moments = np.array(times, float, ndmin=1)
        phases = np.maximum(moments + side * 2 * SAME_TIME * self.end, 0)
        out = np.empty((len(self.rows), len(moments)))
        rk.sample(self.run, self.inputs, self.steps, moments, phases, out)
        clock = {TIME.name: moments, PHASE.name: np.where(moments < self.end, phases, np.minimum(phases, moments))}
        return {**self.constants, **dict(zip(self.rows, out, strict=True)), **clock}

    def values(self, tree: Expr, times: Any, side: Any = 1) -> Array:
        """A closed expression at some times."""
        point = self.at(times, side)
        return np.broadcast_to(evaluate(tree, point), point[TIME.name].shape)

    def scan(self, pieces: int = 4) -> tuple[Array, Array]:
        """Times and sides that cover every step closely, both of its ends included."""
        inside = self.times[:-1, None] + np.diff(self.times)[:, None] * np.linspace(0, 1, pieces + 1)
        sides = np.tile([1] * pieces + [-1], self.steps)
        return np.append(inside, self.end), np.append(sides, 1)

    def peak(self, tree: Expr) -> tuple[float, float]:
        """The greatest value of a closed expression, and its time."""
        times, sides = self.scan()
        best, when = -math.inf, 0.0
        for _ in range(3):
            values = self.values(tree, times, sides)
            k = int(np.argmax(values))
            if not values[k] <= best:
                best, when = float(values[k]), float(times[k])
            times, sides = (np.linspace(times[max(k - 2, 0)], times[min(k + 2, len(times) - 1)], 101), np.ones(101))
        return best, when

    def first_time(self, tree: Expr) -> float:
        """When a closed condition first holds; NaN if never."""
        times, sides = self.scan()
        holds = self.values(tree, times, sides) != 0
        if not holds.any():
            return math.nan
        for _ in range(5):
            k = int(np.argmax(holds))
            times = np.linspace(times[max(k - 1, 0)], times[k], 101)
            holds = np.append(self.values(tree, times[:-1], 0) != 0, True)
        return float(times[np.argmax(holds)])


class Integrator:
    """A system compiled with some integrals; every expression must be closed before it is made."""

    def __init__(self, system: System, integrands: Sequence[Expr] = (), edges: Sequence[Edge] = ()) -> None:
        self.system, self.edges, equations = system, edges, system.equations
        velocity = {name: system.close(tree) for name, tree in equations.net(equations.limited_rates).items()}
        walls = [(name, False, ZERO) for name in sorted(equations.draining & equations.drift.keys())]
        for name, high, position in [*walls, *((e.state, e.high, e.position) for e in edges if e.reflects)]:
            pressing = apply(">=" if high else "<=", var(name), position)
            velocity[name] = where(pressing, apply("min" if high else "max", velocity[name], 0), velocity[name])
        slopes = {f"@slope{k}": tree for k, tree in enumerate([*velocity.values(), *integrands])}
        events = [{k: system.close(tree) for k, tree in e.assignments.items()} for e in equations.events]
        self.size = len(slopes)
        self.rows = numbered(
            [*INPUT_ROWS, *velocity, *(f"@integral{k}" for k in range(len(integrands))), *slopes, *system.inputs]
        )
        frame = Frame(self.rows, numbered([TIME.name, PHASE.name, *system.constants]), stride=1)
        self.slopes, *self.events = (address(frame.source(part, loop=False)) for part in [slopes, *events])
        self.schedule = system.schedule()
        self.timed = TIME.name in names_in(slopes.values())
        self.switches = any(n.op in COMPARISONS and n.names & system.varying for n in walk(*slopes.values()))

    def run(
        self,
        end: float,
        changes: Mapping[str, Any] | None = None,
        table: Policy | None = None,
        grid: Array | None = None,
        span: float | None = None,
        most_steps: int = 5_000_000,
    ) -> Trajectory:
        """The trajectory with some constants changed and another open-loop `table`.

        With a `grid` it takes RK4 steps along it, which makes the result smooth in the constants.
        `span` is the run's time scale, where `end` is only a limit on waiting for an exit.
        """
        system, span = self.system, span or end
        constants, table = system.constants | dict(changes or {}), table or system.table
        inputs = pack_inputs(system, self.rows, constants, table)
        knots = table.times if table else np.zeros(0)
        breaks = self.schedule.times(constants, end, knots[1:][np.diff(knots) == 0])
        inner = distinct(np.concatenate([breaks, knots, [] if grid is None else grid]), span)
        stops = np.concatenate([[0], inner[(inner > SAME_TIME * span) & (inner < end - SAME_TIME * span)], [end]])
        due = np.searchsorted(stops, values_of((e.at for e in system.equations.events), constants) - SAME_TIME * span)
        order = np.argsort(due, kind="stable")
        start = np.zeros(self.size)
        start[: len(system.model.states)] = system.start(constants)
        longest = end if grid is not None else span / (400 if self.timed else 20)
        tableau = rk.DORMAND_PRINCE if grid is None else rk.CLASSICAL
        room = 2 * len(stops) + 1000
        while True:
            run = rk.Run(
                w=np.zeros((len(self.rows), 1)),
                p=np.array([0.0, 0.0, *constants.values()]),
                slopes=self.slopes,
                events=np.array(self.events, np.int64)[order],
                event_stops=due[order],
                stops=stops,
                tableau=tableau,
                tolerance=TOLERANCE,
                longest=float(min(longest, *inputs.lag_delays[inputs.lag_delays > 0], end)),
                shortest=1e-12 * span,
                switches=self.switches,
                limits=self._limits(constants),
                y=start.copy(),
                least_size=np.full(self.size, 1e-12 * (abs(start).max() or 1.0)),
                k=np.zeros((tableau.shape[1], self.size)),
                times=np.zeros(room + 1),
                widths=np.empty(room),
                pieces=np.empty((room, 5, self.size)),
            )
            status, steps, forced = rk.integrate(run, inputs)
            if status != rk.FULL:
                break
            room *= 8
            if room > max(most_steps, 16 * len(stops)) or room * self.size * 40 > limits.RESULT_BYTES:
                raise SolveError(
                    f"The model is too stiff: {steps:,} steps reached only t = {run.times[steps]:.6g}. "
                    "Slow its fastest rates, or replace the fastest states by their equilibrium."
                )
        if status == rk.NOT_FINITE:
            raise system.blame(constants | dict(zip(self.rows, run.w[:, 0], strict=True)), run.p[0])
        if forced > _SLIDING_STEPS:
            warn("The path slides along a switch in a rate or policy, so it is accurate to about 1e-4 only.")
        return Trajectory(self.rows, constants, run, inputs, steps, status == rk.EXITED)

    def _limits(self, constants: Mapping[str, Any]) -> Array:
        bounds = np.tile([-np.inf, np.inf], (self.size, 2))
        for k, name in enumerate(self.system.model.states):
            bounds[k, 0] = -np.inf if name in self.system.equations.signed else 0
        for edge in self.edges:
            bounds[self.rows[edge.state] - rk.TOP, edge.high + 2 * (not edge.reflects)] = evaluate(
                edge.position, constants
            )
        return bounds
