"""A network's policy over one or two states, with the others at their medians.

A network is right only where its paths went. So each figure marks that region, and veils the rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from scipy.spatial import ConvexHull

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.model.model import equations_of
from stochepi.model.model_keywords import name_of
from stochepi.numerics.arrays import Array
from stochepi.plot.picking import Moment, called, pick
from stochepi.plot.style import (
    BLUE,
    GREY,
    ORANGE,
    OUTLINED,
    joined,
    label,
    legend,
    letters,
    one,
    several,
    time_axis,
    wrapped,
)
from stochepi.plot.typical_states import Typical
from stochepi.system.network_policy import NetworkPolicy, trained_of
from stochepi.system.policy import AT_THE_START
from stochepi.verbs.solution import Solution

_NODES = 97  # per axis: a network is smooth, so that shading between nodes hides them
_ROOM, _HALO = 0.25, 0.04  # of the visited range: what an axis shows to each side of it, and the region takes in
_WIDE = 50  # an axis is drawn in the logarithm if the visited values span this ratio
_FLAT = 0.02  # of a control's size: the least range of colours, or they would magnify what is only training's noise
_MOST_NAMED, _MOST_PANELS = 3, 8  # states that a title gives the values of; entries of a group that get a panel
_SLICED_SHARES = (0.1, 0.5, 0.9)  # the quantiles of a state at which it is sliced
_SLICED_TIMES = (1, 4, 7)  # among the tried ones: after a fifth of the visits, half of them, and four fifths
_PANEL = (4.2, 4.0)  # inches
_BAR_ASPECT = 20  # of a key to the colours, for each row of panels that it spans
_ROOM_FOR_ROW = 48  # letters, from which a legend's entries fit side by side
_UNVISITED = "not visited"


def typical_of(solution: object) -> Typical | None:
    """What the figures of a solution need, if it is a network."""
    if isinstance(solution, Solution) and isinstance(solution.policy, NetworkPolicy):
        trained = trained_of(solution.policy)
        return Typical(solution, solution.policy, trained) if trained else None
    return None


@dataclass(frozen=True)
class _Side:
    """One state along an axis, which may be in its logarithm."""

    name: str
    visited: Array
    low: float
    high: float
    is_log: bool

    @classmethod
    def of(cls, typical: Typical, name: str, visited: Array, median: float) -> "_Side":
        least, most = min(visited.min(), median), max(visited.max(), median)
        if most > _WIDE * least > 0:
            room = (most / least) ** (_ROOM / 2)
            return cls(name, visited, least / room, most * room, True)
        seen, k = typical.trained.seen, typical.states.index(name)
        room = _ROOM * ((most - least) or (seen.high[k] - seen.low[k]) or abs(most) or 1.0)
        is_signed = name in equations_of(typical.solution.problem.model).signed
        return cls(name, visited, least - room if is_signed else max(least - room, 0), most + room, False)

    @property
    def nodes(self) -> Array:
        return (np.geomspace if self.is_log else np.linspace)(self.low, self.high, _NODES)

    @property
    def shares(self) -> Array:
        """How far along the axis each visited value lies."""
        x, low, high = (np.log(v) if self.is_log else v for v in (self.visited, self.low, self.high))
        return np.asarray((x - low) / (high - low))

    def mark(self, ax: Axes, side: str) -> None:
        ticks = getattr(ax, f"{side}axis")
        if self.is_log:
            ax.set(**{f"{side}scale": "log"})
            ticks.set(major_locator=LogLocator(numticks=6), major_formatter="{x:g}", minor_formatter=NullFormatter())
        else:
            ticks.set_major_locator(MaxNLocator(5))
        ax.set(**{f"{side}lim": (self.low, self.high)})


class _Slice:
    """One control at one time, over one or two states."""

    def __init__(
        self, typical: Typical, control: int, t: float, held: Mapping[str, float], states: Sequence[str]
    ) -> None:
        self.typical, self.control, self.t, self.held = typical, control, t, held
        self.model, self.medians = typical.solution.problem.model, typical.medians(t)
        self.times, visited = typical.near(t)
        self.sides = [_Side.of(typical, name, visited[name], float(self.medians[name])) for name in states]
        self.values = self._at(np.meshgrid(*(side.nodes for side in self.sides)))
        self.usual = self._at([side.visited for side in self.sides])

    def _at(self, values: Sequence[Array]) -> Array:
        point = {side.name: x for side, x in zip(self.sides, values, strict=True)}
        return self.typical.controls(self.t, {**self.held, **point})[..., self.control]

    @property
    def name(self) -> str:
        return self.typical.policy.controls[self.control]

    def draw(self, ax: Axes, norm: Normalize) -> list[Artist]:
        """Gives the entries of its legend."""
        handles = self._draw_curve(ax, norm) if len(self.sides) == 1 else self._draw_colours(ax, norm)
        for side, which in zip(self.sides, "xy", strict=False):
            side.mark(ax, which)
        names = [called(self.model, name) for name in [*(side.name for side in self.sides), self.name]]
        drawn = [side.name for side in self.sides]
        others = {name: float(x) for name, x in self.medians.items() if name not in drawn and name not in self.held}
        moment = [_shown(self.typical, self.t)] if self.typical.is_timed else []
        label(ax, names[0], names[1], _caption(self.name, [*moment, *_values(self.held)], others))
        return [*handles, _veil_key()]

    def _draw_curve(self, ax: Axes, norm: Normalize) -> list[Artist]:
        (side,) = self.sides
        ax.plot(side.nodes, self.values, color=BLUE, zorder=1)
        for start, end in ((0, side.shares.min() - _HALO), (side.shares.max() + _HALO, 1)):
            if start < end:
                _veil(ax, Path([(start, 0), (end, 0), (end, 1), (start, 1), (start, 0)], closed=True))
        ax.update_datalim([(side.low, float(norm.inverse(end))) for end in (0, 1)])
        ax.autoscale_view()
        at_foot: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "alpha": 0.4, "label": self._visits}
        return [*ax.plot(side.visited, np.full(len(side.visited), 0.02), "|", color="black", **at_foot)]

    def _draw_colours(self, ax: Axes, norm: Normalize) -> list[Artist]:
        x, y = self.sides
        ax.pcolormesh(x.nodes, y.nodes, self.values, cmap="Blues", norm=norm, shading="gouraud", rasterized=True)
        _veil(ax, _around_hull(np.column_stack([x.shares, y.shares])))
        dots: dict[str, Any] = {
            "linestyle": "",
            "marker": "o",
            "markeredgecolor": "black",
            "markeredgewidth": 0.3,
            "zorder": 4,
        }
        handles = ax.plot(x.visited, y.visited, color="white", markersize=2.5, label=self._visits, **dots)
        handles += ax.plot(self.medians[x.name], self.medians[y.name], color=ORANGE, label="medians", **dots)
        _contours(ax, x, y, self.values, _colours_for([self.usual]))
        return [*handles]

    @property
    def _visits(self) -> str:
        return "visited around this time" if self.typical.is_timed else "visited"


def _contours(ax: Axes, x: _Side, y: _Side, values: Array, norm: Normalize) -> None:
    """Lines of equal control with their values, since shades are hard to match with a key."""
    levels = np.asarray(MaxNLocator(6).tick_values(float(norm.inverse(0)), float(norm.inverse(1))))
    slack = _FLAT * np.ptp(levels)  # a line at a bound would trace how the network rounds it
    if len(levels := levels[(levels > values.min() + slack) & (levels < values.max() - slack)]):
        x.mark(ax, "x")
        y.mark(ax, "y")
        lines = ax.contour(x.nodes, y.nodes, values, levels, colors=GREY, linewidths=0.6, linestyles="solid", zorder=3)
        for text in ax.clabel(lines, fmt="%g", fontsize=8, colors="black", zorder=5):
            text.set(path_effects=list(OUTLINED), in_layout=False, clip_on=True)


def _around_hull(points: Array) -> Path:
    """The axes' whole square, with a hole around some points."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    halos = (points[:, None] + _HALO * np.column_stack([np.cos(angles), np.sin(angles)])).reshape(-1, 2)
    hole = halos[ConvexHull(halos).vertices[::-1]]  # clockwise, against the square
    square = Path([(-1, -1), (2, -1), (2, 2), (-1, 2), (-1, -1)], closed=True)
    return Path.make_compound_path(square, Path(np.vstack([hole, hole[:1]]), closed=True))


def _veil_key() -> Patch:
    return Patch(facecolor=(0.93, 0.93, 0.93, 0.75), edgecolor="#A0A0A0", hatch="//", linewidth=0.6, label=_UNVISITED)


def _veil(ax: Axes, outline: Path, in_data: bool = False) -> None:
    """Over all within an outline, which is in shares of the axes unless it is `in_data`."""
    patch = PathPatch(outline, zorder=2)
    patch.update_from(_veil_key())
    patch.set(transform=ax.transData if in_data else ax.transAxes, in_layout=False)
    ax.add_artist(patch)


def _colours_for(values: Sequence[Array]) -> Normalize:
    low, high = min(x.min() for x in values), max(x.max() for x in values)
    room = max(_FLAT * max(abs(low), abs(high)) - (high - low), 0) / 2 if low or high else 0.5
    return Normalize(low - room, high + room)


def _explain_colours(panels: Sequence[Axes], name: str) -> None:
    ax, slimness = panels[0], _BAR_ASPECT * len({panel.get_position().y0 for panel in panels})
    ax.figure.colorbar(
        ax.collections[0], ax=list(panels), aspect=slimness, pad=0.02, label=wrapped(name, letters(ax)[1])
    )


def _legend_below(ax: Axes, handles: Sequence[Artist]) -> None:
    names, columns = [handle.get_label() for handle in handles], 3 if letters(ax)[0] > _ROOM_FOR_ROW else 1
    legend(ax, handles, names, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=columns, columnspacing=1)


def _shown(typical: Typical, t: float) -> str:
    clock = equations_of(typical.solution.problem.model).clock
    return clock.shown(t - clock.origin, 4)


def _values(states: Mapping[str, float]) -> list[str]:
    return [f"{name} = {value:.3g}" for name, value in states.items()]


def _caption(control: str, given: Sequence[str], medians: Mapping[str, float]) -> str:
    others = f"the other {len(medians):,} states at their medians"
    if len(medians) <= _MOST_NAMED:
        others = f"{'medians' if len(medians) > 1 else 'median'} {', '.join(_values(medians))}" if medians else ""
    return joined(f"{control} at {', '.join(given)}" if given else f"Policy for {control}", others)


def _entries(typical: Typical, control: str | None, place: str) -> list[int]:
    """The controls that a name stands for, with the one that differs most between paths first."""
    controls = typical.policy.controls
    if not (controls and typical.states):
        raise ModelError(f"{place}: this policy has no control that follows the state. Use plot.plan().")
    name = checks.known(control or name_of(controls[0]), {*controls, *map(name_of, controls)}, place, "control")
    own = [k for k, entry in enumerate(controls) if name in (entry, name_of(entry))]
    return sorted(own, key=lambda k: -typical.responses[:, k].max())


def _time(typical: Typical, t: Moment, controls: Sequence[int], place: str) -> float:
    clock = equations_of(typical.solution.problem.model).clock
    if t is AT_THE_START:
        return typical.telling_time(controls) if typical.is_timed else clock.origin
    return clock.time(t, f"{place}: t") if t != 0 else clock.origin


def _held(typical: Typical, at: Mapping[str, float] | None, place: str) -> dict[str, float]:
    read = [*typical.states, *typical.trained.other_states]
    given = checks.table(at, "at").items()
    return {checks.known(name, read, place, "state"): checks.number(x, f"{place}: at, {name!r}") for name, x in given}


def _drawn(
    typical: Typical, control: int, t: float, held: Mapping[str, float], states: Sequence[str] | None, place: str
) -> list[str]:
    """The states for the axes: those chosen, or else the two with most influence, in the model's order."""
    if states is None:
        if not (most := typical.by_influence(control, t, held)[:2]):
            raise ModelError(f"{place}: at= holds every state. Leave one or two to draw.")
        return sorted(most, key=typical.states.index)
    names = [checks.known(name, typical.states, place, "state") for name in checks.items(states, "states")]
    if not 1 <= len(set(names) - held.keys()) == len(names) <= 2:
        raise ModelError(f"{place}: give one or two different states to draw, and hold neither.")
    return names


def network_map(
    typical: Typical,
    control: str | None,
    ax: Axes | None,
    t: Moment,
    at: Mapping[str, float] | None,
    states: Sequence[str] | None,
) -> Axes:
    """As `policy_map`."""
    k, held = _entries(typical, control, "policy_map")[0], _held(typical, at, "policy_map")
    time = _time(typical, t, [k], "policy_map")
    cut, ax = _Slice(typical, k, time, held, _drawn(typical, k, time, held, states, "policy_map")), one(ax, (7, 5.6))
    _legend_below(ax, cut.draw(ax, _colours_for([cut.usual])))
    if len(cut.sides) > 1:
        _explain_colours([ax], called(cut.model, cut.name))
    return ax


def network_slices(
    typical: Typical,
    control: str | None,
    axes: Sequence[Axes] | None,
    state: str | None,
    values: Sequence[Moment] | None,
    t: Moment,
) -> list[Axes]:
    """As `slices`."""
    entries = _entries(typical, control, "slices")
    if len(entries) > 1 and state is None and values is None:
        shown = sorted(entries[:_MOST_PANELS])
        time = _time(typical, t, shown, "slices")
        cuts = [_Slice(typical, k, time, {}, _drawn(typical, k, time, {}, None, "slices")) for k in shown]
    elif state == "t" or (state is None and typical.is_timed and t is AT_THE_START):
        cuts = _over_times(typical, entries[0], values)
    else:
        cuts = _over_values(typical, entries[0], _time(typical, t, entries[:1], "slices"), state, values)
    if not cuts:
        raise ModelError("slices: `values` is empty. Give some, or leave it out.")
    columns = _MOST_PANELS // 2 if len(cuts) >= _MOST_PANELS - 1 else None
    panels, norm = several(axes, len(cuts), _PANEL, columns), _colours_for([cut.usual for cut in cuts])
    for ax, cut in zip(panels, cuts, strict=True):
        handles = cut.draw(ax, norm)
    if len(cuts[0].sides) > 1:
        names = {cut.name for cut in cuts}
        _explain_colours(panels, called(cuts[0].model, name_of(cuts[0].name) if len(names) > 1 else cuts[0].name))
    if axes is not None:
        _legend_below(panels[0], handles)
        return panels
    figure = panels[0].figure
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    if 1 < len({cut.name for cut in cuts}) < len(entries):
        title = f"The {len(cuts)} of {len(entries):,} entries that differ most between paths"
        figure.suptitle(title, x=0.01, ha="left", fontsize="medium")
    return panels


def _over_times(typical: Typical, control: int, values: Sequence[Moment] | None) -> list[_Slice]:
    if not typical.is_timed:
        raise ModelError("slices: without a horizon the policy does not change with time. Slice along a state.")
    given = typical.tried_times[list(_SLICED_TIMES)].tolist() if values is None else checks.items(values, "values")
    states = _drawn(typical, control, typical.telling_time([control]), {}, None, "slices")
    return [_Slice(typical, control, _time(typical, t, [control], "slices"), {}, states) for t in given]


def _over_values(
    typical: Typical, control: int, t: float, state: str | None, values: Sequence[Moment] | None
) -> list[_Slice]:
    if len(typical.states) < (2 if state else 3):
        raise ModelError("slices: the policy reads too few states to hold one. Use policy_map().")
    name = checks.known(state or typical.by_influence(control, t, {})[2], typical.states, "slices", "state")
    usual = np.quantile(typical.near(t)[1][name], _SLICED_SHARES).tolist()
    levels = [checks.number(x, "slices: values") for x in (usual if values is None else checks.items(values, "values"))]
    states = _drawn(typical, control, t, {name: usual[1]}, None, "slices")
    return [_Slice(typical, control, t, {name: level}, states) for level in levels]


def network_over_time(
    typical: Typical, control: str | None, ax: Axes | None, state: str | None, at: Mapping[str, float] | None
) -> Axes:
    """As `policy_over_time`. The band of the solution's data is the region that is not veiled."""
    place, solution, model = "policy_over_time", typical.solution, typical.solution.problem.model
    k, held = _entries(typical, control, place)[0], _held(typical, at, place)
    if not typical.is_timed:
        raise ModelError(f"{place}: without a horizon the policy does not change. Use policy_map().")
    if not (ranked := [state] if state else typical.by_influence(k, typical.telling_time([k]), held)):
        raise ModelError(f"{place}: at= holds every state. Leave one to draw.")
    (name,) = _drawn(typical, k, 0.0, held, ranked[:1], place)
    band = pick(solution, name, place, timed=True)
    times, (low, high) = band["time"].values, band.sel(statistic=["q05", "q95"]).values
    side, medians = _Side.of(typical, name, np.append(low, high), low[0]), typical.medians(times)
    values = typical.controls(times, {**held, name: side.nodes[:, None]})[..., k]
    usual = typical.controls(times, {**held, name: np.linspace(low, high)})[..., k]

    ax, clock, control = one(ax, (7, 5)), equations_of(model).clock, typical.policy.controls[k]
    shown = clock.dates(times) if clock.start else times
    ax.pcolormesh(
        shown, side.nodes, values, cmap="Blues", norm=_colours_for([usual]), shading="gouraud", rasterized=True
    )
    x: Array = np.asarray(ax.convert_xunits(shown), np.float64)  # type: ignore[no-untyped-call]
    for edge, end in ((low, side.low), (high, side.high)):
        outline = np.column_stack([[*x, x[-1], x[0], x[0]], [*edge, end, end, edge[0]]])
        _veil(ax, Path(outline, closed=True), in_data=True)
    key = _veil_key()
    key.set_label("beyond the middle 90 % of paths")
    _legend_below(ax, [*ax.plot(shown, medians[name], color=ORANGE, zorder=4, label="median"), key])
    side.mark(ax, "y")
    _explain_colours([ax], called(model, control))
    others = [other for other in medians if other != name and other not in held]
    rest = ", ".join(others) if len(others) <= _MOST_NAMED else f"the other {len(others):,} states"
    rest += " at their medians" if len(others) > 1 else " at its median" if others else ""
    title = joined(_caption(control, _values(held), {}), rest)
    return label(ax, called(model, time_axis(ax, shown)), called(model, name), title)
