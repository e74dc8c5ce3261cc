"""Integrating a model without noise, with its delays, events, switches and edges, to about 1e-8 of each state."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from stochepi.deterministic import runge_kutta as rk
from stochepi.deterministic.course import Course
from stochepi.deterministic.firing import SEEN, Triggering, triggering_for
from stochepi.deterministic.motions import motions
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
    STAIRS,
    Switch,
    as_conditions,
    find_switches,
    joined_by,
    sawteeth,
    stairs_in_conditions,
    still_joined,
    with_modes,
)
from stochepi.deterministic.thinning import Wanted, thin
from stochepi.deterministic.trajectory import Past, Trajectory
from stochepi.expressions.path_statistics import Integral
from stochepi.expressions.readers import nodes_reading
from stochepi.expressions.tree import (
    COMPARISONS,
    ONE,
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
from stochepi.io.garbage import collector_paused
from stochepi.native.cascade import check_cascade, packed, started
from stochepi.native.code import address, shared_numbers
from stochepi.native.inputs import FIRST_STATE, INPUT_ROWS, pack_inputs
from stochepi.native.source import Frame, numbered
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.objective import Edge
from stochepi.system.policy import Policy
from stochepi.system.schedule import SAME_TIME, distinct, repeated
from stochepi.system.system import System
from stochepi.system.trigger_set import marks_in, moving_states, trigger_set

TOLERANCE = 1e-10  # per step; the errors of a run's steps add up to about 1e-8
# A run takes at least this many steps, and more if its rates follow time, so that no step passes over a smooth pulse.
_LEAST_STEPS, _LEAST_TIMED_STEPS = 20, 400
_SHORTEST_STEP = 1e-18  # of the run
# An unknown at the end of a chain leaves zero like a high power of t, which no step follows to a relative error. So
# until it first passes this share of the smallest initial value, it cannot force the steps under this share of the
# run. Those are still short enough to follow a tiny import that goes on to grow.
_FIRST_SIZE, _SHORT_STEP = 1e-12, 1e-5
# In a large model that share is this. An outbreak has reached the hundredth town down a road like the hundredth power
# of t, long before one person there has it, and steps that suit the towns behind also suit those ahead.
_SHORT_STEP_OF_LARGE = 1e-2
_MOST_STEPS = 5_000_000
# Of the longest step, where rates read a floor of the state. With round numbers every stage could land on a whole
# number, and the stairs would pass for a straight line.
_UNEVEN = 0.6180339887498949
_FIRINGS_PER_CALL = 1024  # of the kernel. With delays it is one, since each firing puts stops ahead of the run


class Integrator:
    """A system compiled with some integrals, whose operands are closed."""

    @collector_paused()
    def __init__(self, system: System, integrals: Sequence[Integral] = (), edges: Sequence[Edge] = ()) -> None:
        equations = system.equations
        velocity = equations.limited_velocity
        self.system = system = system.including(*velocity.values())
        self.integrals, self.edges = integrals, edges
        names = [*velocity, *(integral.variable.name for integral in integrals)]
        written = [*map(system.close, velocity.values()), *(integral.operand for integral in integrals)]
        choices = as_conditions(system, written)
        unknowns = _held_at_walls(dict(zip(names, choices, strict=True)), equations, edges)
        self.can_jump = any(node.op in COMPARISONS for node in nodes_reading(unknowns.values(), system.varying))
        self.has_stairs = any(node.op in STAIRS for node in nodes_reading(written, system.varying))
        # A wall is no switch: a path cannot cross it, or come back within a step.
        self.switches = _switches_of(system, choices) if self.can_jump else []
        self.joining = joined_by(self.switches)

        self.triggers, moving = trigger_set(system), {*moving_states(equations), *system.inputs, TIME.name}
        marks = marks_in(system, self.triggers.conditions, moving)
        self.trigger_marks = len(marks)
        self.timed = TIME.name in names_in([*unknowns.values(), *marks])
        if self.has_stairs:
            marks = list(dict.fromkeys([*marks, *marks_in(system, stairs_in_conditions(system, written), moving)]))
            unknowns |= {internal(f"tooth{k}").name: tree for k, tree in enumerate(sawteeth(system, written))}
        unknowns |= _unseen_waves(system, unknowns.values(), [*(switch.gap for switch in self.switches), *marks])
        self.size = len(unknowns)
        # Conditions such as `closed == 0` read the very bits of what only events set.
        self.still = np.flatnonzero([name not in moving for name in equations.states if equations.triggers])

        unknowns = dict(zip(unknowns, with_modes(unknowns.values(), self.switches), strict=True))
        gaps = motions(system, self.switches, unknowns, _modes_that_may_slide(system, self.switches))
        self.orders = np.array([motion.order for motion in gaps], np.int64)
        trees = [*unknowns.values(), *(switch.gap for switch in self.switches)]
        trees += [*(motion.speed for motion in gaps), *(motion.acceleration for motion in gaps)]
        self._compile(list(unknowns), trees, marks)
        self.schedule = system.schedule()

    def _compile(self, unknowns: Sequence[str], trees: Sequence[Expr], marks: Sequence[Expr]) -> None:
        """Lays out the rows, and generates the slopes (with all that follows them), the events and the look."""
        system, triggers = self.system, self.triggers
        outputs = {internal(f"slope{k}").name: tree for k, tree in enumerate(trees)}
        modes = [switch.mode.name for switch in self.switches]
        seen = [internal(f"seen{j}") for j in range(len(marks))]
        measures = {internal(f"mark{j}").name: tree for j, tree in enumerate([*marks, *map(_room, marks, seen)])}
        looked_at = [*measures, *(variable.name for variable in [*seen, *triggers.variables])]
        self.rows = rows = numbered([*INPUT_ROWS, *unknowns, *outputs, *modes, *system.inputs, *looked_at])
        self.shown_rows = {name: rows[name] for name in [*INPUT_ROWS, *unknowns, *modes, *system.inputs]}
        self.mark_rows = slice(len(rows) - len(looked_at), len(rows) - len(triggers.variables))
        shared = numbered([TIME.name, PHASE.name, *system.constants])
        frame = Frame(rows, shared, stride=1, looped=system.equations.is_large)
        self.codes = [frame.source(outputs, loop=False)]
        for event in system.equations.events:
            assignments = {name: system.close(tree) for name, tree in event.assignments.items()}
            self.codes.append(frame.source(assignments, loop=False))
        self.slopes, *self.events = map(address, self.codes)
        self.cascade, self.look = packed(triggers, rows), 0
        if looked_at:
            self.codes.append(frame.source(triggers.look(triggers.conditions) | measures, loop=False))
            self.look = address(self.codes[-1])

    def run(
        self,
        end: float,
        changes: Point | None = None,
        *,
        table: Policy | None = None,
        grid: Array | None = None,
        span: float | None = None,
        most_steps: int = _MOST_STEPS,
        wanted: Wanted | None = None,
    ) -> Trajectory:
        """The trajectory with some constants changed and another open-loop `table`.

        With a `grid` it takes RK4 steps along it, which makes the result smooth in the constants.
        `span` is the run's time scale, where `end` is only a limit on waiting for an exit.
        A run that is told what is `wanted` may forget the rest, and so cannot outgrow memory.
        """
        span, constants = span or end, {**self.system.constants, **(changes or {})}
        may_part = any(constants[name] != self.system.constants[name] for name in self.joining & constants.keys())
        if may_part and not still_joined(self.switches, constants):
            system = dataclasses.replace(self.system, constants=FrozenDict({k: float(x) for k, x in constants.items()}))
            parted = Integrator(system, self.integrals, self.edges)
            return parted.run(end, table=table, grid=grid, span=span, most_steps=most_steps, wanted=wanted)
        ode = self._ode(constants, table or self.system.table, end, span, grid)
        longest = span / (_LEAST_TIMED_STEPS if self.timed else _LEAST_STEPS)
        longest *= _UNEVEN if self.has_stairs else 1
        delays = ode.inputs.lag_delays
        start, first_size = self._start(constants)
        is_large = self.system.equations.is_large
        control = StepControl(
            tableau=rk.DORMAND_PRINCE if grid is None else rk.CLASSICAL,
            tolerance=TOLERANCE,
            # A delay must reach back to a finished step.
            longest=float(min(longest if grid is None else np.diff(ode.stops).max(), *delays[delays > 0], end)),
            shortest=_SHORTEST_STEP * span,
            short=(_SHORT_STEP_OF_LARGE if is_large else _SHORT_STEP) * span,
            least_slope=first_size / span if is_large else 0.0,
        )
        work = self._workspace(constants, control, start, first_size)
        switching = switching_for(self.slopes, work, self.orders) if self.switches else None
        run = Run(ode, control, work, empty_record(len(ode.stops), self.size, switching))
        course = Course(self.system, run, switching, self._triggering(work, span), self.still)
        past = Past()

        def so_far(exited: bool) -> Trajectory:
            return Trajectory(
                self.system, self.shown_rows, constants, course.run, self.switches, switching, exited, self.codes, past
            )

        forget = functools.partial(_forget, course, so_far, wanted) if wanted else None
        status = run_to_end(course, span, max(most_steps, 4 * len(ode.stops)), self.can_jump, forget)
        run = course.run
        if course.triggering:
            check_cascade(course.triggering.cascade, self.triggers)
        if status == rk.NOT_FINITE:
            raise self.system.blame(constants | dict(zip(self.rows, run.work.w[:, 0], strict=True)), run.work.p[0])
        return so_far(status == rk.EXITED)

    def _triggering(self, work: Workspace, span: float) -> Triggering | None:
        if not self.look:
            return None
        marks = work.w[self.mark_rows, 0].reshape(SEEN + 1, -1)
        firings = 1 if self.system.lags else _FIRINGS_PER_CALL
        return triggering_for(started(self.cascade, self.look), marks, self.trigger_marks, span, firings)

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

    def _start(self, constants: Point) -> tuple[Array, float]:
        """The unknowns at time 0, and the size that one which is leaving zero has to pass."""
        initial = self.system.initial_state(constants)
        y = np.zeros(self.size)
        y[: len(initial)] = list(initial.values())
        return y, max(_FIRST_SIZE * min((abs(x) for x in y.tolist() if x), default=1.0), SMALLEST)

    def _workspace(self, constants: Point, control: StepControl, y: Array, first_size: float) -> Workspace:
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


def _forget(course: Course, so_far: Callable[[bool], Trajectory], wanted: Wanted) -> None:
    """Thins the steps of a paused run, once the statistics have taken them in."""
    work, switching, path = course.run.work, course.switching, so_far(False)
    scratch = [work.w, work.noise, *((switching.state, switching.shares) if switching else ())]
    saved = [array.copy() for array in scratch]  # reading a trajectory writes in these
    path.past.peaks |= {tree: path.peak(tree) for tree in wanted.peaks}
    path.past.first_times |= {tree: path.first_time(tree) for tree in wanted.first_times}
    for array, values in zip(scratch, saved, strict=True):
        array[:] = values
    thin(course.run, wanted.times)
    path.past.steps = course.steps


def _switches_of(system: System, slopes: Sequence[Expr]) -> list[Switch]:
    """Those of the slopes and, if they have any, of what is reported: that is averaged where the path slides."""
    if not find_switches(system, slopes):
        return []
    reported = as_conditions(system, list(system.reported.values()), corners=False)
    return find_switches(system, [*slopes, *reported])


def _modes_that_may_slide(system: System, switches: Sequence[Switch]) -> set[Expr]:
    """In a large model, those of written conditions: nothing slides along a corner, or the floor of a compartment."""
    if not (switches and system.equations.is_large):
        return {switch.mode for switch in switches}
    rates = [system.close(tree) for tree in [*system.equations.rates, *system.equations.drift.values()]]
    written = set(walk(*as_conditions(system, rates, corners=False)))
    return {switch.mode for switch in switches if not written.isdisjoint(switch.comparisons)}


def _room(mark: Expr, seen: Expr) -> Expr:
    """What is positive while a mark has the value that was `seen`, and passes smoothly through zero when it changes."""
    if mark.op == "floor":
        return (mark.args[0] - seen) * (seen + 1 - mark.args[0])
    if mark.op in ("==", "!="):
        return ONE
    large, small = mark.args if mark.op.startswith(">") else mark.args[::-1]
    return (large - small) * (seen * 2 - 1)


def _unseen_waves(system: System, slopes: Iterable[Expr], gaps: Sequence[Expr]) -> dict[str, Expr]:
    """Further unknowns, which make the steps follow each sine and cosine in a threshold or an outcome.

    No slope shows those, so one step could pass over many of their turns.
    """
    unseen = [*walk(*system.closed.values(), skip=set(walk(*slopes))), *walk(*gaps)]
    waves = [node for node in dict.fromkeys(unseen) if node.op in ("sin", "cos")]
    varying = nodes_reading(waves, system.varying | TIME.names)
    moving = [node for node in waves if node in varying]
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
