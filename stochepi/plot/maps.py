"""Feedback policies and values over the state."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.ndimage import gaussian_filter

from stochepi import checks
from stochepi.errors import ModelError, StochepiError, warn
from stochepi.expressions.tree import evaluate
from stochepi.expressions.variables import TIME
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.numerics.arrays import Array, Numbers
from stochepi.numerics.axes import Axis
from stochepi.pde.reduction import highest, within
from stochepi.plot.network_maps import network_map, network_over_time, network_slices, typical_of
from stochepi.plot.picking import Moment, called, pick
from stochepi.plot.style import (
    BLUE,
    GREY,
    ORANGE,
    OUTLINED,
    RED,
    label,
    legend,
    letters,
    one,
    several,
    time_axis,
    wrapped,
)
from stochepi.system.policy import AT_THE_START
from stochepi.verbs.evaluation import evaluate as cost_of
from stochepi.verbs.possible_states import reduction_for
from stochepi.verbs.simulation import simulate
from stochepi.verbs.solution import Solution

_NODES = 257  # per axis: about one for every few pixels
_CONTOUR_SHARES = (0.15, 0.35, 0.55, 0.75, 0.92)  # of the map below each contour, so that they spread over it
_RAY_POINTS = 500  # along which their labels are placed; more than the nodes, so that none is skipped
_AT_BOUND = 1e-5  # of a control's range: how closely the search places it
# An axis is drawn in the logarithm if its top is this many times its bottom. It has ticks at 2 and 5 as well, unless
# it spans so much that they would crowd.
_WIDE, _TOO_WIDE_FOR_SUBTICKS, _TOO_WIDE_OVER_KNEE = 50, 2000, 100
_CLEAR_OF_ZERO = 0.08  # of an axis's length: a tick that is nearer would overlap the label of 0
# Drawn paths run for a few times the mean duration, so that most of them end, or until the discount has left 2 %.
_DURATION_PATHS, _DURATIONS, _DISCOUNT_TIMES = 500, 3, 4
_PATH_POINTS, _PATH_STEPS = 2001, 20_000  # enough for smooth lines; the points crowd at the start, where paths are fast


class _View:
    """The states that a figure shows, with the others held at `at` or at their initial values."""

    def __init__(self, solution: Solution, at: Mapping[str, float] | None, t: Moment, place: str) -> None:
        if not (isinstance(solution, Solution) and solution.policy.axes):
            methods = '"hjb"' if place == "value_map" else '"hjb" or "network"'
            raise ModelError(f"{place}: expected a solution by method={methods}. For others, use plot.plan().")
        self.solution, self.model, self.place = solution, solution.problem.model, place
        equations = equations_of(self.model)
        self.clock, self.start = equations.clock, equations.start
        # Time 0 stands for the start, wherever the model's clock begins.
        self.t = self.clock.time(t, f"{place}: t") if t != 0 else self.clock.origin
        axes = {axis.name: axis for axis in solution.policy.axes}
        reduced = reduction_for(solution.problem, solution.policy.axes)
        self.ceilings, self.held = reduced.ceilings, {}
        for name, value in checks.table(at, "at").items():
            if checks.known(name, [*axes, *reduced.dropped], place, "state") in axes:
                self.held[name] = value
            else:
                warn(f"{place}: {name} is what a conserved total leaves, so it cannot be held. Leave it out of at=.")
        free = [axis for name, axis in axes.items() if name not in self.held]
        if not free:
            raise ModelError(f"{place}: at= holds every state. Leave one or two to draw.")
        self.axes = [axis.resized(min(axis.size, _NODES)) for axis in (free[::2] if len(free) == 3 else free)]
        drawn = [axis.name for axis in self.axes]
        self.held |= {axis.name: self.start[axis.name] for axis in free if axis.name not in drawn}
        nodes = np.meshgrid(*(axis.nodes for axis in self.axes))
        self.point = self.held | {axis.name: x for axis, x in zip(self.axes, nodes, strict=True)}

    def reachable(self, point: Mapping[str, Numbers], read: Callable[..., Numbers]) -> Array:
        """What `read(**states)` gives, masked where no path from the initial state can be."""
        inside = within(self.ceilings, point)
        if not inside.any():
            raise ModelError(f"{self.place}: no path can reach these states. Give other values in at=.")
        values = np.zeros(inside.shape)
        values[inside] = read(**{name: np.broadcast_to(x, inside.shape)[inside] for name, x in point.items()})
        masked: Array = np.ma.array(values, mask=~inside)
        return masked

    def values(self) -> Array:
        return self.reachable(self.point, functools.partial(self.solution.value, self.t))

    def controls(self, name: str, point: Mapping[str, Numbers]) -> Array:
        return self.reachable(point, lambda t=self.t, **states: self.solution.policy(t, **states)[name])

    def scale(self, ax: Axes, side: str, axis: Axis) -> None:
        top = min(axis.high, highest(self.ceilings, axis.name))
        _scale(ax, side, Axis(axis.name, axis.low, top if top > axis.low else axis.high, axis.size, axis.origin))

    def control(self, name: str | None) -> str:
        controls = self.solution.policy.controls
        return checks.known(name or next(iter(controls), ""), controls, self.place, "control")

    def caption(self, what: str) -> str:
        moment = [self.clock.shown(self.t - self.clock.origin)] if len(self.solution.policy.times) > 1 else []
        return _caption(what, self.held, moment)

    def called(self, name: str) -> str:
        return called(self.model, name)

    def draw(self, ax: Axes, values: Array, name: str, title: str, colours: str, **limits: float) -> None:
        """A curve over one state, or colours over two."""
        if len(self.axes) == 1:
            ax.plot(self.axes[0].nodes, values, color=BLUE)
        else:
            _colour(ax, self.axes[0].nodes, self.axes[1].nodes, values, name, colours, **limits)
        names = [*(self.called(axis.name) for axis in self.axes), name]
        label(ax, names[0], names[1], self.caption(title))
        for axis, side in zip(self.axes, "xy", strict=False):
            self.scale(ax, side, axis)

    def contours(self, ax: Axes, colour: str) -> Line2D:
        value = self.values()
        levels = np.unique([float(f"{x:.2g}") for x in np.quantile(np.ma.compressed(value), _CONTOUR_SHARES)])
        lines = ax.contour(
            *(a.nodes for a in self.axes), value, levels, colors=colour, linewidths=0.6, linestyles="solid"
        )
        # Contours crowd along exits, so labels go on the line from the low corner towards the greatest values.
        far = np.unravel_index((abs(value) * np.indices(value.shape).prod(axis=0)).argmax(), value.shape)
        ray = tuple(np.linspace(0, index, _RAY_POINTS).round().astype(int) for index in far)
        nearest = abs(value[ray][:, None] - levels).argmin(axis=0)
        spots = zip(*(np.asarray(self.point[axis.name])[ray][nearest] for axis in self.axes), strict=True)
        for text in ax.clabel(lines, fmt="%g", fontsize=8, colors=GREY, manual=list(spots)) if np.ma.ptp(value) else ():
            text.set_path_effects(list(OUTLINED))
        return Line2D([], [], color=colour, linewidth=0.6, label="equal value")


def _colour(ax: Axes, x: Array, y: Array, values: Array, name: str, colours: str, **limits: float) -> None:
    mesh = ax.pcolormesh(
        x, y, values, cmap=colours, shading="gouraud", rasterized=True, vmin=limits.get("vmin"), vmax=limits.get("vmax")
    )
    ax.figure.colorbar(mesh, ax=ax, label=wrapped(name, letters(ax)[1]))


def _caption(what: str, fixed: Mapping[str, float], moment: Sequence[str] = ()) -> str:
    values = ", ".join([*moment, *(f"{name} = {value:.4g}" for name, value in fixed.items())])
    return f"{what} at {values}" if values else what


def _scale(ax: Axes, side: str, axis: Axis) -> None:
    if axis.origin is not None and axis.high > _WIDE * axis.low > 0:
        ax.set(**{f"{side}scale": "log"})
        ticks = getattr(ax, f"{side}axis")
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5) if axis.high < _TOO_WIDE_FOR_SUBTICKS * axis.low else (1,)))
        ticks.set_major_formatter("{x:g}")
        ticks.set_minor_formatter(NullFormatter())
    elif axis.origin is not None and axis.low == 0:
        getattr(ax, f"set_{side}scale")("asinh", linear_width=-axis.origin)
        marks = _marks(-axis.origin, axis.high)
        ticks = getattr(ax, f"{side}axis")
        ticks.set_ticks(marks, [f"{x:g}" for x in marks])
        ticks.set_ticks([], minor=True)
    ax.set(**{f"{side}lim": (axis.low, axis.high)})


def _marks(knee: float, high: float) -> list[float]:
    """Zero and round numbers, for an axis that is linear below `knee` and logarithmic above."""
    decades = 10.0 ** np.arange(np.floor(np.log10(knee)) - 1, np.log10(high) + 1)
    rounded = np.outer(decades, (1, 2, 5) if high < _TOO_WIDE_OVER_KNEE * knee else (1,)).ravel()
    return [0.0, *rounded[(np.arcsinh(rounded / knee) > _CLEAR_OF_ZERO * np.arcsinh(high / knee)) & (rounded <= high)]]


def policy_map(
    solution: Solution,
    control: str | None = None,
    *,
    ax: Axes | None = None,
    t: Moment = AT_THE_START,
    at: Mapping[str, float] | None = None,
    paths: int = 3,
    seed: int = 1,
    states: Sequence[str] | None = None,
) -> Axes:
    """A control over the state, with its switching curves, value contours and a few controlled paths.

    A switching curve is where the control leaves a bound. Of three states, `at` holds one fixed; by default
    the second, at its initial value.

    A network is drawn over one or two `states`, by default those with most influence. The others are at `at` or
    at their medians, and the states that its paths visited take the place of paths. If `t` is left out, it is the
    time at which the control differs most between paths.
    """
    if typical := typical_of(solution):
        return network_map(typical, control, ax, t, at, states)
    if states is not None:
        raise ModelError("policy_map: `states` is for a network. On a grid, hold the other states with at=.")
    view = _View(solution, at, t, "policy_map")
    name, ax = view.control(control), one(ax, (7, 5.6))
    u, everywhere = view.controls(name, view.point), solution.policy.values[solution.policy.controls.index(name)]
    view.draw(ax, u, view.called(name), f"Optimal {name}", "Blues", vmin=everywhere.min(), vmax=everywhere.max())
    if len(view.axes) == 1:
        return ax
    handles, equations = [view.contours(ax, "#999999")], equations_of(view.model)
    styles: dict[str, Literal["dashed", "solid"]] = {"lower": "dashed", "upper": "solid"}
    values = {**equations.constants, **equations.start, **view.point, TIME.name: view.t - view.clock.origin}
    for end, (side, style) in zip(equations.controls[name], styles.items(), strict=True):
        gap = abs(solution.policy(view.t, **view.point)[name] - evaluate(end, values)) - _AT_BOUND * np.ptp(everywhere)
        shown = np.ma.array(gap, mask=np.ma.getmask(u))
        if (shown[1:-1, 1:-1] < 0).any() and shown.max() > 0:
            inside = gaussian_filter(1.0 * (gap < 0), 1.0, mode="nearest")  # or it would trace the grid's steps
            inside = np.ma.array(inside, mask=shown.mask)
            ax.contour(*(a.nodes for a in view.axes), inside, [0.5], colors=RED, linewidths=1.6, linestyles=style)
            handles.append(Line2D([], [], color=RED, linestyle=style, label=f"{name} meets its {side} bound"))
    if not view.held and view.t == view.clock.origin:
        handles += _paths(ax, view, paths, seed)
    names = [handle.get_label() for handle in handles]
    if len(solution.policy.axes) == 3:  # its panels are often narrow
        legend(ax, handles, names, loc="upper center", bbox_to_anchor=(0.5, -0.16))
    else:
        legend(ax, handles, names, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3)
    return ax


def _paths(ax: Axes, view: _View, count: int, seed: int) -> list[Line2D]:
    solution, objective, model = view.solution, objective_of(view.solution.problem), view.model
    handles = ax.plot(
        *(view.start[a.name] for a in view.axes),
        "o",
        color="black",
        mec="white",
        zorder=5,
        clip_on=False,
        label="start",
    )
    if not count:
        return handles
    try:
        end = (
            objective.horizon
            or _DURATIONS * cost_of(solution.problem, solution.policy, paths=_DURATION_PATHS, seed=seed).duration
        )
        end = min(end, _DISCOUNT_TIMES / objective.discount if objective.discount else end) or 1.0
        times, dt = view.clock.origin + end * np.linspace(0, 1, _PATH_POINTS) ** 2, end / _PATH_STEPS
        runs = simulate(model, times[-1], paths=count, seed=seed, policy=solution.policy, dt=dt, times=times)
    except StochepiError as error:
        warn(f"policy_map: no paths are drawn. {error}")
        return handles
    for xy in np.stack([pick(runs, axis.name, view.place, timed=True).values for axis in view.axes], axis=-1):
        left = ((xy < [a.low for a in view.axes]) | (xy > [a.high for a in view.axes])).any(axis=1)
        drawn = xy[: np.argmax(left) + 1] if left.any() else xy
        lines = ax.plot(*drawn.T, color=ORANGE, linewidth=0.9, label="controlled paths")
    return [*handles, *lines]


def value_map(
    solution: Solution, *, ax: Axes | None = None, t: Moment = 0.0, at: Mapping[str, float] | None = None
) -> Axes:
    """The optimal cost from each state. `at` is as in `policy_map`."""
    view, ax = _View(solution, at, t, "value_map"), one(ax, (7, 5.2))
    view.draw(ax, view.values(), "value", "Optimal expected cost", "viridis")
    if len(view.axes) > 1:
        view.contours(ax, "white")
    return ax


def policy_over_time(
    solution: Solution,
    control: str | None = None,
    *,
    ax: Axes | None = None,
    state: str | None = None,
    at: Mapping[str, float] | None = None,
) -> Axes:
    """A control over time and one `state` (default the last), with the others at `at` or their initial values.

    For a network the default is the state with most influence, and the others follow their medians.
    """
    if typical := typical_of(solution):
        return network_over_time(typical, control, ax, state, at)
    view = _View(solution, at, 0.0, "policy_over_time")
    if len(solution.policy.times) < 2:
        raise ModelError("policy_over_time: without a horizon the policy does not change. Use policy_map().")
    axes = {axis.name: axis for axis in solution.policy.axes}
    axis = axes[checks.known(state or view.axes[-1].name, axes, "policy_over_time", "state")]
    held = {k: (at or {}).get(k, view.start[k]) for k in axes if k != axis.name}
    name, ax, nodes = view.control(control), one(ax), axis.resized(_NODES).nodes
    times = np.linspace(view.clock.origin, solution.policy.times[-1], _NODES)
    shown = view.clock.dates(times) if view.clock.start else times
    u = view.controls(name, {"t": times, **held, axis.name: nodes[:, None]})
    _colour(ax, shown, nodes, u, view.called(name), "Blues")
    view.scale(ax, "y", axis)
    return label(ax, view.called(time_axis(ax, shown)), view.called(axis.name), _caption(f"Optimal {name}", held))


def slices(
    solution: Solution,
    control: str | None = None,
    *,
    axes: Sequence[Axes] | None = None,
    state: str | None = None,
    values: Sequence[float] | None = None,
    t: Moment = AT_THE_START,
) -> list[Axes]:
    """Policy maps of a three-state solution, one for each of some `values` of a `state` (default the second).

    For a network, `state` may be "t", which is the default if it has a horizon and `t` is left out; otherwise that is
    the state that comes third in influence. A grouped control gets a map for each entry instead, eight at most.
    """
    if typical := typical_of(solution):
        return network_slices(typical, control, axes, state, values, t)
    grid = {axis.name: axis for axis in _View(solution, None, t, "slices").solution.policy.axes}
    if len(grid) < 3:
        raise ModelError("slices: the solution has fewer than three states. Use policy_map().")
    axis = grid[checks.known(state or list(grid)[1], grid, "slices", "state")]
    levels = [float(f"{x:.2g}") for x in axis.resized(6).nodes[1:4]] if values is None else list(values)
    panels = several(axes, len(levels), (4.6, 4.4))
    for ax, level in zip(panels, levels, strict=True):
        policy_map(solution, control, ax=ax, t=t, at={axis.name: level})
    return panels
