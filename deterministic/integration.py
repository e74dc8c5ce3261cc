"""Integrating a model without noise, with its delays, events, switches and edges, to about 1e-8 of each state."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from stochepi.deterministic import runge_kutta as rk
from stochepi.deterministic.ode_run import (
    EXIT_HIGH,
    EXIT_LOW,
    HOLD_HIGH,
    HOLD_LOW,
    MIXING,
    ROUGH_STEPS,
    SMALLEST,
    Ode,
    Run,
    StepControl,
    Workspace,
)
from stochepi.deterministic.pacing import empty_record, run_to_end
from stochepi.deterministic.sliding import switching_for
from stochepi.deterministic.switches import (
    Switch,
    corners_as_conditions,
    find_switches,
    joined_by,
    motions,
    still_joined,
    with_modes,
)
from stochepi.deterministic.trajectory import Trajectory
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
from stochepi.frozen import FrozenDict
from stochepi.native.code import address, shared_numbers
from stochepi.native.inputs import FIRST_STATE, INPUT_ROWS, pack_inputs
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
_SHORTEST_STEP = 1e-18  # of the run
# An unknown at the end of a chain leaves zero like a high power of t, which no step follows to a relative error. So
# until it first passes this share of the smallest initial value, it cannot force the steps under this share of the
# run. Those are still short enough to follow a tiny import that goes on to grow.
_FIRST_SIZE, _SHORT_STEP = 1e-12, 1e-5
_MOST_STEPS = 5_000_000


class Integrator:
    """A system compiled with some integrals, whose operands are closed."""

    def __init__(self, system: System, integrals: Sequence[Integral] = (), edges: Sequence[Edge] = ()) -> None:
        equations = system.equations
        velocity = equations.limited_velocity
        self.system = system = system.including(*velocity.values())
        self.integrals, self.edges = integrals, edges
        velocity = {name: corners_as_conditions(system, system.close(tree)) for name, tree in velocity.items()}
        integrands = {integral.variable.name: corners_as_conditions(system, integral.operand) for integral in integrals}
        unknowns = _held_at_walls(velocity, equations, edges) | integrands
        varying = system.varying
        self.timed = TIME.name in names_in(unknowns.values())
        self.can_jump = any(node.op in COMPARISONS and node.names & varying for node in walk(*unknowns.values()))
        # A wall is no switch: a path cannot cross it, or come back within a step.
        switching = [*velocity.values(), *integrands.values()]
        has_switches = self.can_jump and find_switches(system, switching)
        self.switches = find_switches(system, [*switching, *system.reported.values()]) if has_switches else []
        self.joining = joined_by(self.switches)
        unknowns |= _unseen_waves(system, unknowns.values(), self.switches)
        self.size = len(unknowns)

        unknowns = {name: with_modes(tree, self.switches) for name, tree in unknowns.items()}
        moving = motions(system, self.switches, unknowns)
        self.orders = np.array([motion.order for motion in moving], np.int64)
        trees = [*unknowns.values(), *(switch.gap for switch in self.switches)]
        trees += [*(motion.speed for motion in moving), *(motion.acceleration for motion in moving)]
        outputs = {internal(f"slope{k}").name: tree for k, tree in enumerate(trees)}
        modes = [switch.mode.name for switch in self.switches]
        self.rows = numbered([*INPUT_ROWS, *unknowns, *outputs, *modes, *system.inputs])
        frame = Frame(
            self.rows, numbered([TIME.name, PHASE.name, *system.constants]), stride=1, looped=equations.is_large
        )
        self.codes = [frame.source(outputs, loop=False)]
        for event in equations.events:
            assignments = {name: system.close(tree) for name, tree in event.assignments.items()}
            self.codes.append(frame.source(assignments, loop=False))
        self.slopes, *self.events = map(address, self.codes)
        self.schedule = system.schedule()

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
        may_part = any(constants[name] != self.system.constants[name] for name in self.joining & constants.keys())
        if may_part and not still_joined(self.switches, constants):
            system = dataclasses.replace(self.system, constants=FrozenDict({k: float(x) for k, x in constants.items()}))
            parted = Integrator(system, self.integrals, self.edges)
            return parted.run(end, table=table, grid=grid, span=span, most_steps=most_steps)
        ode = self._ode(constants, table or self.system.table, end, span, grid)
        longest = span / (_LEAST_TIMED_STEPS if self.timed else _LEAST_STEPS)
        delays = ode.inputs.lag_delays
        control = StepControl(
            tableau=rk.DORMAND_PRINCE if grid is None else rk.CLASSICAL,
            tolerance=TOLERANCE,
            # A delay must reach back to a finished step.
            longest=float(min(longest if grid is None else np.diff(ode.stops).max(), *delays[delays > 0], end)),
            shortest=_SHORTEST_STEP * span,
            short=_SHORT_STEP * span,
        )
        work = self._workspace(constants, control)
        switching = switching_for(self.slopes, work, self.orders) if self.switches else None
        run = Run(ode, control, work, empty_record(len(ode.stops), self.size, switching))
        run, status = run_to_end(run, switching, span, max(most_steps, 4 * len(ode.stops)), self.can_jump)
        if status == rk.NOT_FINITE:
            raise self.system.blame(constants | dict(zip(self.rows, run.work.w[:, 0], strict=True)), run.work.p[0])
        return Trajectory(self.rows, constants, run, self.switches, switching, status == rk.EXITED, self.codes)

    def _ode(self, constants: Point, table: Policy | None, end: float, span: float, grid: Array | None) -> Ode:
        knots, near = table.times if table else np.zeros(0), SAME_TIME * span
        breaks = self.schedule.times(constants, end, repeated(knots))
        inner = distinct(np.concatenate([breaks, knots, [] if grid is None else grid]), span)
        stops = np.concatenate([[0], inner[(inner > near) & (inner < end - near)], [end]])
        event_times = values_of((event.at for event in self.system.equations.events), constants)
        due = np.searchsorted(stops, event_times - near)
        order = np.argsort(due, kind="stable")
        return Ode(
            slopes=self.slopes,
            events=np.array(self.events, np.int64)[order],
            event_stops=due[order],
            stops=stops,
            limits=self._limits(constants),
            inputs=pack_inputs(self.system, self.rows, constants, table),
        )

    def _workspace(self, constants: Point, control: StepControl) -> Workspace:
        initial = self.system.initial_state(constants)
        y = np.zeros(self.size)
        y[: len(initial)] = list(initial.values())
        first_size = max(_FIRST_SIZE * min((abs(x) for x in y.tolist() if x), default=1.0), SMALLEST)
        return Workspace(
            y=y,
            least_size=np.where(y == 0, first_size, SMALLEST),
            noise=np.zeros((MIXING + 1, self.size)),
            k=np.zeros((control.tableau.shape[1], self.size)),
            w=np.zeros((len(self.rows), 1)),
            p=shared_numbers([0.0, 0.0, *map(float, constants.values())], self.codes),
            counts=np.zeros(ROUGH_STEPS + 1, np.int64),
            widths=np.array([control.longest, 0.0]),
        )

    def _limits(self, constants: Point) -> Array:
        bounds = np.full((self.size, 4), (-np.inf, np.inf, -np.inf, np.inf))
        for k, state in enumerate(self.system.equations.states.values()):
            bounds[k, HOLD_LOW] = -np.inf if state.signed else 0
        for edge in self.edges:
            low, high = (HOLD_LOW, HOLD_HIGH) if edge.reflects else (EXIT_LOW, EXIT_HIGH)
            bounds[self.rows[edge.state] - FIRST_STATE, high if edge.high else low] = evaluate(edge.position, constants)
        return bounds


def _unseen_waves(system: System, slopes: Iterable[Expr], switches: Iterable[Switch]) -> dict[str, Expr]:
    """Further unknowns, which make the steps follow each sine and cosine in a threshold or an outcome.

    No slope shows those, so one step could pass over many of their turns.
    """
    unseen = [*walk(*system.closed.values(), skip=set(walk(*slopes))), *walk(*(switch.gap for switch in switches))]
    waves = [node for node in dict.fromkeys(unseen) if node.op in ("sin", "cos")]
    moving = [node for node in waves if node.names & (system.varying | TIME.names)]
    # With 2 added the integral keeps away from zero, where a relative error would ask for far shorter steps.
    return {internal(f"wave{k}").name: node + 2 for k, node in enumerate(moving)}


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
