"""Meshes in time, the controls that live on them, and where to put more cells."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy

_INSIDE = 1e-6  # of a cell: a plan is read this far inside its ends, on the cell's own side of any jump
_IDLE = 1e-11  # of a control's size: a value this near its idle one is an optimiser's rounding of it
# Each need for cells has a weight of 1, and is left out if its sum is negligible. An even spread has a weight of its
# own, so that no stretch of time goes without cells.
_EVEN_WEIGHT, _NEGLIGIBLE_NEED = 0.6, 1e-3
# In a large problem the solver tells where cells would gain most. The states' bends and growth get less.
_SOLVERS_WEIGHT, _STATES_WEIGHT = 2.5, 0.3
_LEAST_CONTROL = 1e-3  # of its size: the turns of a control that stays smaller are not magnified any further
_WATCHED_VIOLATION = 1e-5  # of a constraint's size; tightening removes a smaller one without more cells
_PROBES_PER_CELL = 9  # at which a violation between nodes is sought


@dataclass(frozen=True)
class Mesh:
    """Cells between `nodes`. A control is linear on each, from one of its values to another."""

    nodes: Array
    ends: Array  # per cell: which of a control's values hold at its left and its right end
    at_breakpoint: Array  # per cell: whether it starts at one, where things may jump
    cells: int = 0  # the number that was asked for, which breakpoints may have raised

    @property
    def widths(self) -> Array:
        """The length of each cell."""
        return np.diff(self.nodes)

    @property
    def size(self) -> int:
        """The number of values that each control has."""
        return int(self.ends.max()) + 1

    def points(self, shares: Array) -> Array:
        """The times at these shares of each cell, over (cell, share)."""
        return np.asarray(self.nodes[:-1, None] + self.widths[:, None] * shares)

    def read(self, policy: Policy) -> Array:
        """A plan's values on this mesh, over (control, value)."""
        values = np.zeros((len(policy.controls), self.size))
        at_ends = policy(t=self.points(np.array([_INSIDE, 1 - _INSIDE])))
        for row, name in zip(values, policy.controls, strict=True):
            row[self.ends] = at_ends[name]
        return values

    def write(self, problem: OpenLoopProblem, values: Array, decisions: Array) -> Policy:
        """The plan with these values."""
        times, ends = np.repeat(self.nodes, 2)[1:-1], self.ends.ravel()
        keep = np.append(True, (np.diff(times) > 0) | (np.diff(ends) != 0))  # a node stays double only at a jump
        u = np.clip(values.T, problem.low, problem.high)
        u = np.where(abs(u - problem.idle) < _IDLE * problem.control_sizes, problem.idle, u)
        return problem.plan(times[keep], u.T[:, ends[keep]], decisions)


def mesh_on(problem: OpenLoopProblem, nodes: Array, jumping: bool = False) -> Mesh:
    """The mesh with these nodes, among which are the breakpoints. If `jumping`, controls may jump at all of them."""
    at_breakpoint = np.isin(nodes[:-1], problem.breakpoints) | jumping
    if pieces := problem.objective.intervals:
        piece = ((nodes[:-1] + nodes[1:]) / 2 * pieces / problem.horizon).astype(int)
        return Mesh(nodes, np.column_stack([piece, piece]), at_breakpoint)
    left = np.arange(len(at_breakpoint)) + np.cumsum(at_breakpoint) - 1
    return Mesh(nodes, np.column_stack([left, left + 1]), at_breakpoint)


def adapted_mesh(problem: OpenLoopProblem, plan: Candidate, cells: int) -> Mesh:
    """About `cells` cells, short where the plan's states or controls bend and where it breaks a limit."""
    times = np.unique(np.append(plan.trajectory.times, problem.horizon))
    measure = _share_of_cells(problem, plan, times)
    breakpoints = problem.breakpoints
    marks = np.interp(breakpoints, times, measure)
    counts, nodes = np.round(cells * np.diff(marks)).astype(int), [breakpoints]
    for k in np.flatnonzero(counts > 1):
        nodes.append(np.interp(np.linspace(marks[k], marks[k + 1], counts[k] + 1)[1:-1], measure, times))
    # With many controls that take turns, a ramp for each switch would cost too many cells.
    jumping = problem.is_large and problem.is_linear
    return dataclasses.replace(mesh_on(problem, np.sort(np.concatenate(nodes)), jumping), cells=cells)


def _share_of_cells(problem: OpenLoopProblem, plan: Candidate, times: Array) -> Array:
    """The share of all cells that should lie before each time."""
    path, sizes = plan.trajectory, problem.state_sizes
    quartic = np.abs(path.quartic_terms[:, : len(sizes)] / sizes).max(axis=1)
    needs = [(np.interp(times[:-1], path.times[:-1], quartic ** (1 / 4)), _STATES_WEIGHT if problem.is_large else 1)]
    if problem.is_large:
        needs.append((_spread(path.times[:-1], problem.outbreak.growth(path), times), _STATES_WEIGHT))
    if plan.needs:
        needs.append((_spread(*plan.needs, times), _SOLVERS_WEIGHT))
    if len(plan.policy.times) > 2:
        knots = np.unique(plan.policy.times)
        needs += [(_spread(knots, per_cell, times), 1) for per_cell in _needs_of_cells(problem, plan, knots)]
    weighed = [need / need.sum() * weight for need, weight in needs if need.sum() > _NEGLIGIBLE_NEED]
    share = np.diff(times) / problem.horizon * _EVEN_WEIGHT + sum(weighed)
    return np.asarray(np.append(0, np.cumsum(share)) / share.sum())


def _spread(knots: Array, per_cell: Array, times: Array) -> Array:
    """Amounts between some knots, as amounts between other times."""
    return np.asarray(np.diff(np.interp(times, knots, np.append(0, np.cumsum(per_cell)))))


def _needs_of_cells(problem: OpenLoopProblem, plan: Candidate, knots: Array) -> Iterator[Array]:
    """For each cell of a plan, measures of how many cells it should become."""
    widths, policy = np.diff(knots), plan.policy
    probes = knots[:-1, None] + widths[:, None] * np.linspace(_INSIDE, 1 - _INSIDE, _PROBES_PER_CELL)
    if problem.controls and not problem.objective.intervals and len(widths) > 1 and not plan.needs:
        sizes = np.maximum(np.abs(policy.values).max(axis=1), _LEAST_CONTROL * problem.control_sizes)
        ends = np.array(list(policy(t=probes[:, [0, -1]]).values())) / sizes[:, None, None]
        rises = ends[..., 1] - ends[..., 0]
        turns = np.pad(np.abs(np.diff(rises / widths)).max(axis=0) / (widths[1:] + widths[:-1]), 1, "edge")
        # Curvature to the power 2/5 evens out the squared error of interpolation; the rise closes in on a jump.
        yield (np.minimum(turns[1:], turns[:-1]) * problem.horizon**2) ** (2 / 5) * widths / problem.horizon
        yield np.abs(rises).max(axis=0)
    for violation, size in zip(plan.assessment.violations, problem.constraint_sizes, strict=True):
        if violation.time is not None and violation.amount > _WATCHED_VIOLATION * size:
            over = plan.trajectory.values(violation.constraint.excess, probes.ravel()).reshape(probes.shape) / size
            yield np.sqrt(np.maximum(over.max(axis=1), 0))
