"""Integrating a model without noise, with its delays, events and edges, to about 1e-8."""

from collections.abc import Mapping, Sequence

import numpy as np

from stochepi import limits
from stochepi.deterministic import runge_kutta as rk
from stochepi.deterministic.trajectory import Trajectory
from stochepi.errors import SolveError, warn
from stochepi.expressions.path_statistics import Integral
from stochepi.expressions.tree import (
    COMPARISONS,
    ZERO,
    Expr,
    Point,
    apply,
    evaluate,
    maximum,
    minimum,
    names_in,
    values_of,
    var,
    walk,
    where,
)
from stochepi.expressions.variables import PHASE, TIME, internal
from stochepi.native.inputs import FIRST_STATE, INPUT_ROWS, pack_inputs
from stochepi.native.jit import address
from stochepi.native.source import Frame, numbered
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.objective import Edge
from stochepi.system.policy import Policy
from stochepi.system.schedule import SAME_TIME, distinct, repeated
from stochepi.system.system import System

TOLERANCE = 1e-10  # per step; the errors of a run's steps add up to about 1e-8
# A run takes at least this many steps, and more if its rates follow time, so that no step passes over a smooth pulse.
_LEAST_STEPS, _LEAST_TIMED_STEPS = 20, 400
_SHORTEST_STEP = 1e-12  # of the run: a shorter one would be lost in the rounding of the time
_LEAST_SIZE = 1e-12  # of the largest initial value: an unknown's error is absolute while it is smaller
_SLIDING_STEPS = 1000  # crossing a switch forces a few steps, so this many mean that the path slides along one
_MOST_STEPS = 5_000_000  # a model that needs more is stiff
# The record of a run starts with room for this many steps beside two per stop. When it is full, the run starts
# again with more, by a factor that makes the wasted work a small share.
_FIRST_ROOM, _ROOM_GROWTH = 1000, 8


class Integrator:
    """A system compiled with some integrals, whose operands are closed."""

    def __init__(self, system: System, integrals: Sequence[Integral] = (), edges: Sequence[Edge] = ()) -> None:
        equations = system.equations
        velocity = equations.velocity_at(equations.limited_rates)
        self.system = system = system.including(*velocity.values())
        self.edges = edges
        velocity = _held_at_walls({name: system.close(tree) for name, tree in velocity.items()}, equations, edges)
        unknowns = velocity | {integral.variable.name: integral.operand for integral in integrals}
        slopes = {internal(f"slope{k}").name: tree for k, tree in enumerate(unknowns.values())}
        self.size = len(unknowns)
        self.rows = numbered([*INPUT_ROWS, *unknowns, *slopes, *system.inputs])
        frame = Frame(self.rows, numbered([TIME.name, PHASE.name, *system.constants]), stride=1)
        self.slopes = address(frame.source(slopes, loop=False))
        self.events = []
        for event in equations.events:
            assignments = {name: system.close(tree) for name, tree in event.assignments.items()}
            self.events.append(address(frame.source(assignments, loop=False)))
        self.schedule = system.schedule()
        self.timed = TIME.name in names_in(slopes.values())
        varying = system.varying
        self.switches = any(node.op in COMPARISONS and node.names & varying for node in walk(*slopes.values()))

    def run(
        self,
        end: float,
        changes: Point | None = None,
        *,
        table: Policy | None = None,
        grid: Array | None = None,
        span: float | None = None,
        most_steps: int = _MOST_STEPS,
    ) -> Trajectory:
        """The trajectory with some constants changed and another open-loop `table`.

        With a `grid` it takes RK4 steps along it, which makes the result smooth in the constants.
        `span` is the run's time scale, where `end` is only a limit on waiting for an exit.
        """
        span, constants = span or end, {**self.system.constants, **(changes or {})}
        ode = self._ode(constants, table or self.system.table, end, span, grid)
        longest = end if grid is not None else span / (_LEAST_TIMED_STEPS if self.timed else _LEAST_STEPS)
        delays = ode.inputs.lag_delays
        control = rk.StepControl(
            tableau=rk.DORMAND_PRINCE if grid is None else rk.CLASSICAL,
            tolerance=TOLERANCE,
            longest=float(min(longest, *delays[delays > 0], end)),  # a delay must reach back to a finished step
            shortest=_SHORTEST_STEP * span,
        )
        room = 2 * len(ode.stops) + _FIRST_ROOM
        most_room = max(most_steps, 2 * _ROOM_GROWTH * len(ode.stops))
        while True:
            dense = rk.DenseOutput(np.zeros(room + 1), np.empty(room), np.empty((room, rk.COEFFICIENTS, self.size)))
            run = rk.Run(ode, control, self._workspace(constants, control), dense)
            status, steps, forced = rk.integrate(run)
            if status != rk.FULL:
                break
            room *= _ROOM_GROWTH
            if room > most_room or dense.pieces.nbytes * _ROOM_GROWTH > limits.RESULT_BYTES:
                raise SolveError(
                    f"The model is too stiff: {steps:,} steps reached only t = {dense.times[steps]:.6g}. "
                    "Slow its fastest rates, or replace the fastest states by their equilibrium."
                )
        if status == rk.NOT_FINITE:
            raise self.system.blame(constants | dict(zip(self.rows, run.work.w[:, 0], strict=True)), run.work.p[0])
        if forced > _SLIDING_STEPS:
            warn("The path slides along a switch in a rate or policy, so it is accurate to about 1e-4 only.")
        return Trajectory(self.rows, constants, run, steps, status == rk.EXITED)

    def _ode(self, constants: Point, table: Policy | None, end: float, span: float, grid: Array | None) -> rk.Ode:
        knots, near = table.times if table else np.zeros(0), SAME_TIME * span
        breaks = self.schedule.times(constants, end, repeated(knots))
        inner = distinct(np.concatenate([breaks, knots, [] if grid is None else grid]), span)
        stops = np.concatenate([[0], inner[(inner > near) & (inner < end - near)], [end]])
        event_times = values_of((event.at for event in self.system.equations.events), constants)
        due = np.searchsorted(stops, event_times - near)
        order = np.argsort(due, kind="stable")
        return rk.Ode(
            slopes=self.slopes,
            events=np.array(self.events, np.int64)[order],
            event_stops=due[order],
            stops=stops,
            limits=self._limits(constants),
            switches=self.switches,
            inputs=pack_inputs(self.system, self.rows, constants, table),
        )

    def _workspace(self, constants: Point, control: rk.StepControl) -> rk.Workspace:
        initial = self.system.initial_state(constants)
        y = np.zeros(self.size)
        y[: len(initial)] = list(initial.values())
        return rk.Workspace(
            y=y,
            least_size=np.full(self.size, _LEAST_SIZE * (abs(y).max() or 1.0)),
            k=np.zeros((control.tableau.shape[1], self.size)),
            w=np.zeros((len(self.rows), 1)),
            p=np.array([0.0, 0.0, *constants.values()]),
        )

    def _limits(self, constants: Point) -> Array:
        bounds = np.tile([-np.inf, np.inf], (self.size, 2))
        for k, state in enumerate(self.system.equations.states.values()):
            bounds[k, rk.HOLD_LOW] = -np.inf if state.signed else 0
        for edge in self.edges:
            low, high = (rk.HOLD_LOW, rk.HOLD_HIGH) if edge.reflects else (rk.EXIT_LOW, rk.EXIT_HIGH)
            bounds[self.rows[edge.state] - FIRST_STATE, high if edge.high else low] = evaluate(edge.position, constants)
        return bounds


def _held_at_walls(velocity: Mapping[str, Expr], equations: Equations, edges: Sequence[Edge]) -> dict[str, Expr]:
    """The velocities, stopped at reflecting edges, and at zero where explicit drift would carry a compartment past."""
    drained = sorted(equations.draining & equations.drift.keys())
    walls = [Edge(name, high=False, position=ZERO, reflects=True) for name in drained]
    walls += [edge for edge in edges if edge.reflects]
    held = dict(velocity)
    for wall in walls:
        pressing = apply(">=" if wall.high else "<=", var(wall.state), wall.position)
        inward = minimum if wall.high else maximum
        held[wall.state] = where(pressing, inward(held[wall.state], 0), held[wall.state])
    return held
