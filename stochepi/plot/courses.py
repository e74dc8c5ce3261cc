"""What a network or a rule does over time, on the paths that its solution sums up."""

import contextlib
import warnings
from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from stochepi import checks
from stochepi.errors import StochepiError, StochepiWarning
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.plot.fans import draw_fan
from stochepi.plot.group_keys import in_columns
from stochepi.plot.group_plots import PANEL_WITH_KEY, by_group
from stochepi.plot.picking import chosen, groups_of, name_of, pick, times_of
from stochepi.plot.stacks import allocation, can_stack, limit_on
from stochepi.plot.style import BLUE, GREEN, GREY, joined, label, several
from stochepi.verbs.gathering import first_entry
from stochepi.verbs.path_bands import RUNNING_SHARE, bands_under
from stochepi.verbs.solution import Solution, sample_in

_MOST_CONTROLS, _MOST_PANELS = 8, 16  # unless the states are chosen: four by four are the most that stay readable


def course(solution: Solution, states: Sequence[str] | None, axes: Sequence[Axes] | None) -> list[Axes]:
    """As `plan`: a panel for each control and state, and with exits one for the paths that still run."""
    model, equations = solution.problem.model, equations_of(solution.problem.model)
    has_exits = RUNNING_SHARE in solution.data
    controls = [name for name, family in equations.families.items() if first_entry(family) in equations.controls]
    controls = controls[:_MOST_CONTROLS]
    names = checks.items(states, "states") or list(model.states)[: _MOST_PANELS - len(controls) - has_exits]
    variables = [pick(solution, name, "plan", timed=True) for name in [*controls, *names]]
    count = len(variables) + has_exits
    panels = several(axes, count, PANEL_WITH_KEY) if any(map(groups_of, variables)) else several(axes, count)
    idle, has_legend = _without_control(solution, variables[len(controls) :]), False
    for k, (ax, name, values) in enumerate(zip(panels, [*controls, *names], variables, strict=False)):
        is_control = k < len(controls)
        if groups_of(values):
            _draw_groups(ax, solution, values, is_control)
        else:
            times, time_name = times_of(ax, values)
            draw_fan(ax, times, values, GREEN if is_control else BLUE)
            if idle and not is_control and values.name in model.states:
                ax.plot(times, pick(idle, name, "plan", timed=True), "--", color=GREY, label="mean with no control")
            if not (has_legend or is_control):
                has_legend = bool(ax.legend(frameon=False, fontsize="small"))
            label(ax, time_name, name_of(values), chosen(values))
        if is_control:
            ax.set_title(joined("control", ax.get_title("left")), loc="left", fontsize="medium")
    if has_exits:
        times, time_name = times_of(panels[-1], solution.data)
        panels[-1].plot(times, 100 * solution.data[RUNNING_SHARE], color="black")
        label(panels[-1], time_name, "% of paths", "still running; the other panels show these").set_ylim(0, 105)
    return panels


def _draw_groups(ax: Axes, solution: Solution, values: xr.DataArray, is_control: bool) -> None:
    means = solution.data[values.name]
    if is_control and can_stack(means) and limit_on(solution, in_columns(means).sum(axis=1)):
        allocation(solution, str(values.name), ax=ax)
    else:
        by_group(ax, values)


def _without_control(solution: Solution, states: Sequence[xr.DataArray]) -> xr.Dataset | None:
    """The means then, where they can be set beside the solution's: with exits they would be of other paths."""
    problem = solution.problem
    if problem.model.controls and not objective_of(problem).exits and not all(map(groups_of, states)):
        with warnings.catch_warnings(), contextlib.suppress(StochepiError):  # the state may then have no finite path
            warnings.simplefilter("ignore", StochepiWarning)
            return bands_under(problem, None, sample_in(solution), 1, None)
    return None
