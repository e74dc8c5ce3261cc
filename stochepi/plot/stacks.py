"""How a control is shared among its groups, as a stack."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.lags import lags_in
from stochepi.expressions.tokens import Source
from stochepi.expressions.tree import Expr, evaluate, names_in
from stochepi.expressions.variables import TIME, label_of
from stochepi.model.model import Model, equations_of
from stochepi.model.model_keywords import name_of
from stochepi.model.problem import objective_of
from stochepi.model.scenario import loads_saved
from stochepi.numerics.arrays import Array, Numbers
from stochepi.plot.group_keys import LABEL_LETTERS, MOST_COLOURS, GroupKey, in_columns
from stochepi.plot.group_plots import grouped
from stochepi.plot.picking import Result, chosen, groups_of, one_statistic, times_of
from stochepi.plot.style import inches, label, legend, letters, one, wrapped
from stochepi.verbs.solution import Solution

_ROUNDING = 1e-6  # of the highest total: a solver leaves this much of a control that is zero
_LARGEST_NAMED = 9  # of many groups in no order; with "others" they take the ten strong colours
_LABEL_INCHES = 0.15  # the height of a band that holds a small label
_LABEL_POINTS = 400  # along time, at which a label is tried: about one for every two pixels
_BRIGHTNESS = (0.299, 0.587, 0.114)  # of red, green and blue to the eye
_HEADROOM = 1.15  # for the legend above the supply
_FAR_ABOVE = 3  # times the highest total: a supply above this may leave the figure, or it would flatten the stack


def allocation(
    result: Solution | xr.Dataset, control: str | None = None, *, ax: Axes | None = None, supply: Source | None = None
) -> Axes:
    """A control, or any other variable with groups, stacked over time. Of several paths it shows the mean.

    `supply` is a number or an expression to draw above the stack. By default it is the limit that a solution's
    constraints put on the total. More than 20 groups are joined into fewer bands.
    """
    model = _model_of(result) if control is None or isinstance(supply, str) else None
    if control is None and model:
        families = equations_of(model).families
        control = next((name for name in map(name_of, model.controls) if families[name].groups), None)
    values, name = one_statistic(grouped(result, control, "allocation"), "mean", "allocation")
    if not can_stack(values):
        raise ModelError(f"allocation: {values.name} is below zero or undefined at times. Use heat_map() for it.")
    key, bands = _joined(GroupKey.of(values), in_columns(values))
    ax, total = one(ax, (8, 4.8)), bands.sum(axis=1)
    times, time_name = times_of(ax, values)
    ax.stackplot(times, bands.T, colors=key.colours, edgecolor="white", linewidth=0.3)
    top = total.max()
    limit: tuple[Array, str] | None
    if supply is not None:
        limit = _given_supply(supply, model, result, values), "supply" if not isinstance(supply, str) else supply
    else:
        limit = limit_on(result, total) if isinstance(result, Solution) else None
    if limit:
        lines = ax.plot(times, limit[0], "--", color="black", linewidth=1.2)
        legend(ax, lines, [limit[1]], loc="upper left")
        top = max(top, min(limit[0].max(), _FAR_ABOVE * top or math.inf))
    ax.set(xmargin=0, ylim=(0, _HEADROOM * top or 1))
    key.explain(ax)
    _name_bands(ax, times, bands, key)
    return label(ax, time_name, name, chosen(values))


def can_stack(values: xr.DataArray) -> bool:
    """Whether they are all finite, and none is below zero by more than rounding."""
    numbers = values.values
    return bool(np.isfinite(numbers).all() and numbers.min() >= -_ROUNDING * abs(numbers).max())


def limit_on(solution: Solution, total: Array) -> tuple[Array, str] | None:
    """The tightest limit that path constraints put on what equals `total` all along a plan, with its name."""
    equations, point = equations_of(solution.problem.model), _point(solution.problem.model, solution.data)
    point.update(solution.policy.decisions)
    limits = {}
    for constraint in objective_of(solution.problem).constraints:
        sides = (constraint.small, constraint.large)
        if not constraint.along_path or lags_in(sides) or not names_in(sides) <= point.keys():
            continue
        for used, limit in (sides, sides[::-1]) if constraint.equality else (sides,):
            # Where one group takes all, a limit on its entry alone would pass for one on the total.
            shared = len(used.names & (equations.controls.keys() | equations.states.keys())) > 1
            if shared and np.allclose(evaluate(used, point), total, rtol=0, atol=_ROUNDING * total.max()):
                limits[constraint.text] = evaluate(limit, point) + 0 * total
    return (np.min(list(limits.values()), axis=0), f"limit of {' and '.join(limits)}") if limits else None


def _model_of(result: Result) -> Model | None:
    if isinstance(result, Solution):
        return result.problem.model
    return (
        loads_saved(result.attrs["model"], "allocation").model
        if isinstance(result, xr.Dataset) and "model" in result.attrs
        else None
    )


def _point(model: Model, data: xr.Dataset) -> dict[str, Numbers]:
    """The constants and the time, and each entry of a state or control that has one path."""
    equations = equations_of(model)
    point: dict[str, Numbers] = {**equations.constants, TIME.name: data["time"].values - equations.clock.origin}
    for name, family in equations.families.items():
        if name in data and data[name].shape == (data.sizes["time"], *family.shape):
            in_order = data[name].sel({group: list(family.coords[group]) for group in groups_of(data[name])})
            point.update(zip(family.entries, in_columns(in_order).T, strict=True))
    return point


def _given_supply(supply: Source, model: Model | None, result: Result, values: xr.DataArray) -> Array:
    count = values.sizes["time"]
    if not isinstance(supply, str):
        return np.full(count, checks.number(supply, "allocation: supply"))
    if model is None or isinstance(result, xr.DataArray):
        raise ModelError("allocation: this result does not hold its model. Give the supply as a number.")
    tree = equations_of(model).scope.parse(supply, "allocation: supply")
    point = _point(model, result.data if isinstance(result, Solution) else result)
    point.update(result.policy.decisions if isinstance(result, Solution) else ())
    _check_known(tree, point)
    return np.asarray(evaluate(tree, point) + np.zeros(count))


def _check_known(tree: Expr, point: Mapping[str, Numbers]) -> None:
    unknown = [repr(label_of(name)) for name in sorted(tree.names - point.keys())] + ["lag()"] * bool(lags_in([tree]))
    if unknown:
        raise ModelError(f"allocation: the result has no one value of {unknown[0]}. Use inputs, parameters and t.")


def _joined(key: GroupKey, columns: Array) -> tuple[GroupKey, Array]:
    """As many bands as colours can tell apart: neighbours together if they are ordered, or else the smallest."""
    count = len(key)
    if count <= MOST_COLOURS:
        return key, columns
    if key.ordered:
        size = math.ceil(count / MOST_COLOURS)
        runs = [key.labels[first : first + size] for first in range(0, count, size)]
        labels = tuple(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)
        return GroupKey(key.title, labels, True), np.add.reduceat(columns, range(0, count, size), axis=1)
    largest, others = np.split(np.argsort(-columns.sum(axis=0), kind="stable"), [_LARGEST_NAMED])
    labels = (*(key.labels[k] for k in largest), f"{len(others):,} others")
    return GroupKey(key.title, labels, False), np.column_stack([columns[:, largest], columns[:, others].sum(axis=1)])


def _name_bands(ax: Axes, times: Array, bands: Array, key: GroupKey) -> None:
    """Writes each label where its band has most room, if it fits: shades are hard to match with a key."""
    if len(times) < 2:
        return
    given: Array = np.asarray(ax.convert_xunits(times), np.float64)  # type: ignore[no-untyped-call]
    x = np.linspace(given[0], given[-1], _LABEL_POINTS)
    edges = [np.interp(x, given, edge) for edge in [0 * given, *bands.cumsum(axis=1).T]]
    needed = _LABEL_INCHES / inches(ax)[1] * ax.get_ylim()[1]
    for k, (name, colour) in enumerate(zip(key.labels, key.colours, strict=True)):
        text = wrapped(name, LABEL_LETTERS, 1)
        span = math.ceil(_LABEL_POINTS * len(text) / max(letters(ax)[0], 1))
        if not 0 < span <= _LABEL_POINTS:
            continue
        floor = np.lib.stride_tricks.sliding_window_view(edges[k], span).max(axis=1)
        ceiling = np.lib.stride_tricks.sliding_window_view(edges[k + 1], span).min(axis=1)
        room = ceiling - floor
        if room.max() >= needed:
            roomy = np.flatnonzero(room >= max(needed, 0.9 * room.max()))
            best = roomy[len(roomy) // 2]
            ink = "black" if colour[:3] @ _BRIGHTNESS > 0.5 else "white"
            place = (x[best] + x[best + span - 1]) / 2, (floor[best] + ceiling[best]) / 2
            ax.text(*place, text, ha="center", va="center_baseline", color=ink, fontsize="small", in_layout=False)
