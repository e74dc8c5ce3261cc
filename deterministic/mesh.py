"""Meshes in time, the controls that live on them, and where to put more cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochepi.deterministic.open_loop import Setting, Trial
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy


@dataclass(frozen=True)
class Mesh:
    """Cells between `nodes`. A control is linear on each, from one of its values to another."""

    nodes: Array
    ends: Array  # per cell: which of a control's values hold at its left and its right end
    fresh: Array  # per cell: whether it starts at an anchor, where things may jump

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
        for row, sampled in zip(values, policy(t=self.points(np.array([1e-6, 1 - 1e-6]))).values(), strict=True):
            row[self.ends] = sampled
        return values

    def write(self, setting: Setting, values: Array, decisions: Array) -> Policy:
        """The plan with these values."""
        times, ends = np.repeat(self.nodes, 2)[1:-1], self.ends.ravel()
        keep = np.append(True, (np.diff(times) > 0) | (np.diff(ends) != 0))
        u = np.clip(values.T, setting.low, setting.high)
        u = np.where(abs(u - setting.rest) < 1e-11 * setting.control_sizes, setting.rest, u)
        return setting.plan(times[keep], u.T[:, ends[keep]], decisions)


def mesh_on(setting: Setting, nodes: Array) -> Mesh:
    """The mesh with these nodes, among which are the anchors."""
    fresh = np.isin(nodes[:-1], setting.anchors())
    if pieces := setting.problem.intervals:
        piece = ((nodes[:-1] + nodes[1:]) / 2 * pieces / setting.horizon).astype(int)
        return Mesh(nodes, np.column_stack([piece, piece]), fresh)
    left = np.arange(len(fresh)) + np.cumsum(fresh) - 1
    return Mesh(nodes, np.column_stack([left, left + 1]), fresh)


def adapted_mesh(setting: Setting, trial: Trial, cells: int) -> Mesh:
    """About `cells` cells, short where the trial's states or controls bend and where it breaks a limit."""
    path, policy = trial.fine.trajectory, trial.policy
    times = np.unique(np.append(path.times, setting.horizon))
    widths = np.diff(times)
    # Along the fine integrator's steps, its quartic term measures the states' fourth derivative.
    quartic = np.abs(path.run.pieces[: path.steps, 4, : len(setting.state_sizes)] / setting.state_sizes).max(axis=1)
    needs = [np.interp(times[:-1], path.times[:-1], quartic**0.25)]
    if len(policy.times) > 2:
        knots = np.unique(policy.times)
        for amounts in _control_needs(setting, trial, knots):
            needs.append(np.diff(np.interp(times, knots, np.append(0, np.cumsum(amounts)))))
    share = widths / setting.horizon * 0.6 + sum(need / need.sum() for need in needs if need.sum() > 1e-3)
    measure = np.append(0, np.cumsum(share)) / share.sum()
    anchors = setting.anchors()
    marks = np.interp(anchors, times, measure)
    nodes = [anchors[:1]]
    for k in range(1, len(anchors)):
        count = max(round(cells * (marks[k] - marks[k - 1])), 1)
        nodes += [np.interp(np.linspace(marks[k - 1], marks[k], count + 1)[1:-1], measure, times), anchors[k : k + 1]]
    return mesh_on(setting, np.concatenate(nodes))


def _control_needs(setting: Setting, trial: Trial, knots: Array) -> Iterator[Array]:
    """For each cell of a plan, measures of how many cells it should become."""
    widths, policy = np.diff(knots), trial.policy
    inside = knots[:-1, None] + widths[:, None] * np.linspace(1e-6, 1 - 1e-6, 9)
    if setting.controls and not setting.problem.intervals and len(widths) > 1:
        sizes = np.maximum(np.abs(policy.values).max(axis=1), 1e-3 * setting.control_sizes)
        ends = np.array(list(policy(t=inside[:, ::8]).values())) / sizes[:, None, None]
        rises = ends[..., 1] - ends[..., 0]
        turns = np.pad(np.abs(np.diff(rises / widths)).max(axis=0) / (widths[1:] + widths[:-1]), 1, "edge")
        # Curvature evens out the squared error of interpolation; the rise closes in on a jump.
        yield (np.minimum(turns[1:], turns[:-1]) * setting.horizon**2) ** 0.4 * widths / setting.horizon
        yield np.abs(rises).max(axis=0)
    for violation, excess, size in zip(
        trial.fine.violations, setting.assessor.terms.excesses, setting.constraint_sizes, strict=True
    ):
        if violation.time is not None and violation.amount > 1e-5 * size:
            over = trial.fine.trajectory.values(excess, inside.ravel()).reshape(inside.shape) / size
            yield np.sqrt(np.maximum(over.max(axis=1), 0))
