"""A plan over time."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochepi import checks
from stochepi.deterministic.assessment import Assessor
from stochepi.deterministic.trajectory import Trajectory
from stochepi.errors import ModelError, StochepiError
from stochepi.expressions.tokens import unquoted
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import system_of
from stochepi.model.problem import objective_of
from stochepi.numerics.arrays import Array
from stochepi.plot.courses import course
from stochepi.plot.group_keys import GroupKey, in_columns, in_order
from stochepi.plot.group_plots import PANEL_WITH_KEY, by_group, draw_lines
from stochepi.plot.picking import chosen, groups_of, name_of, pick, times_of
from stochepi.plot.stacks import allocation, can_stack, limit_on
from stochepi.plot.style import BLUE, GREEN, GREY, RED, joined, label, several
from stochepi.system.objective import Constraint
from stochepi.verbs.simulation import simulate
from stochepi.verbs.solution import Solution, has_bands

# What follows the text of a constraint that stands for several, as in "0 <= I[a] <= cap (a = '40+') (part 2)".
_LABEL_OF_INDEX, _PART_OF_CHAIN = re.compile(r"= ('(?:[^']|'')*'|[^,)]+)"), re.compile(r" \(part \d+\)$")
_FLAT = 1e-4  # a control that varies by less is drawn as a constant, or the axis would magnify rounding


def plan(solution: Solution, states: Sequence[str] | None = None, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """A panel for each control, each of `states` (default all) against no control, and each path constraint.

    A name with groups gets one panel: a state shows its total, and a control whose total is limited its allocation.
    For a network or a rule it draws means within 90 % of the paths, group by group, and no constraints.
    """
    if not isinstance(solution, Solution) or solution.policy.axes:
        raise ModelError('plan: expected a plan, a network or a rule. For method="hjb", use plot.policy_map().')
    if has_bands(solution):
        return course(solution, states, axes)
    model, data, equations = solution.problem.model, solution.data, equations_of(solution.problem.model)
    controls = [name for name, family in equations.families.items() if family.entries[0] in equations.controls]
    names = checks.items(states, "states") or list(model.states)
    variables = [pick(data, name, "plan", timed=True) for name in names]
    assessor = Assessor(system_of(model, solution.policy), objective_of(solution.problem))
    limits = _as_written(assessor.terms.constraints, solution.problem.constraints)
    count = len(controls) + len(names) + len(limits)
    panels = several(axes, count, PANEL_WITH_KEY) if model.groups else several(axes, count)
    free = iter(panels)
    for name in controls:
        _draw_control(next(free), solution, name)
    idle = None
    with contextlib.suppress(StochepiError):  # without control the state may have no finite path
        idle = simulate(model, data["time"].values[-1], times=data["time"].values)
    for k, (name, values) in enumerate(zip(names, variables, strict=True)):
        ax = next(free)
        if groups_of(values) and values.name not in model.states:  # the total of a rate or a share means nothing
            by_group(ax, values)
            continue
        _draw_state(ax, values, pick(idle, name, "plan", timed=True) if idle and values.name in idle else None)
        if k == 0:
            ax.legend(frameon=False, fontsize="small")
    if limits:
        path = assessor.assess().trajectory
        for text, constraints in limits.items():
            _draw_limit(next(free), solution, path, text, constraints)
    return panels


def _as_written(constraints: Sequence[Constraint], texts: Sequence[str]) -> dict[str, list[tuple[str, Constraint]]]:
    """The path constraints under their texts as written. One with a free index is several, each with its labels."""
    gathered: dict[str, list[tuple[str, Constraint]]] = {}
    for constraint in constraints:
        if constraint.along_path:
            text = max((text for text in texts if constraint.text.startswith(text)), key=len)
            added = constraint.text.removeprefix(text)
            labels = ", ".join(unquoted(label) or label for label in _LABEL_OF_INDEX.findall(added))
            gathered.setdefault(text + "".join(_PART_OF_CHAIN.findall(added)), []).append((labels, constraint))
    return gathered


def _draw_control(ax: Axes, solution: Solution, name: str) -> None:
    values, policy = solution.data[name], solution.policy
    if groups_of(values):
        if can_stack(values) and limit_on(solution, in_columns(values).sum(axis=1)):
            allocation(solution, name, ax=ax)
        else:
            by_group(ax, values)
        ax.set_title("control", loc="left", fontsize="medium")
        return
    # The policy's own table keeps its jumps upright.
    times, time_name = times_of(ax, values)
    knots = equations_of(solution.problem.model).clock.dates(policy.times) if times.dtype.kind == "M" else policy.times
    table = policy.values[policy.controls.index(name)]
    label(ax, time_name, name_of(values), "control").plot(knots, table, color=GREEN)
    if np.ptp(table) <= _FLAT * abs(table).max():
        ax.set_ylim(*sorted([-0.05 * (table[0] or 1), 1.2 * (table[0] or 1)]))


def _draw_state(ax: Axes, values: xr.DataArray, idle: xr.DataArray | None) -> None:
    times, time_name = times_of(ax, values)
    ax.plot(times, in_columns(values).sum(axis=1), color=BLUE, label="optimal")
    if idle is not None:
        ax.plot(times, in_columns(idle).sum(axis=1), "--", color=GREY, label="no control")
    total = f"total over {GroupKey.of(values).title}" if groups_of(values) else ""
    label(ax, time_name, name_of(values), joined(chosen(values), total))


def _draw_limit(
    ax: Axes, solution: Solution, path: Trajectory, text: str, labelled: Sequence[tuple[str, Constraint]]
) -> None:
    times, time_name = times_of(ax, solution.data)
    labels, constraints = zip(*labelled, strict=True)
    since_start = solution.data["time"].values - equations_of(solution.problem.model).clock.origin
    small: Array = np.column_stack([path.values(constraint.small, since_start) for constraint in constraints])
    large: Array = np.column_stack([path.values(constraint.large, since_start) for constraint in constraints])
    if len(constraints) == 1:
        ax.plot(times, small[:, 0], color=BLUE, label="smaller side")
        ax.plot(times, large[:, 0], ":", color=RED, label="larger side")
        ax.legend(frameon=False, fontsize="small")
        label(ax, time_name, "each side", text)
        return
    key = GroupKey("", labels, in_order(labels))
    draw_lines(ax, times, small - large, key)
    ax.axhline(0, linestyle=":", color=RED)
    key.explain_lines(ax)
    label(ax, time_name, "smaller side less larger", text)
