"""A plan over time."""

import contextlib
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from stochepi import checks
from stochepi.deterministic.assessment import Assessor
from stochepi.errors import ModelError, StochepiError
from stochepi.model.parse_policy import system_of
from stochepi.model.problem import objective_of
from stochepi.plot.style import BLUE, GREEN, GREY, RED, label, several
from stochepi.verbs.simulation import simulate
from stochepi.verbs.solution import Solution

_FLAT = 1e-4  # a control that varies by less is drawn as a constant, or the axis would magnify rounding


def plan(solution: Solution, states: Sequence[str] | None = None, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """A panel for each control, each of `states` (default all) against no control, and each path constraint."""
    if not isinstance(solution, Solution) or solution.policy.axes:
        raise ModelError("plan: expected an open-loop solution. For a feedback policy, use plot.policy_map().")
    model, data, times = solution.problem.model, solution.data, solution.data["time"].values
    names = checks.items(states, "states") or list(model.states)
    for name in names:
        checks.known(name, map(str, data), "plan", "variable")
    assessor = Assessor(system_of(model, solution.policy), objective_of(solution.problem))
    limits = [constraint for constraint in assessor.terms.constraints if constraint.along_path]
    panels = several(axes, len(model.controls) + len(names) + len(limits))
    free = iter(panels)
    for name, values in zip(solution.policy.controls, solution.policy.values, strict=True):
        ax = label(next(free), "time", name, "control")
        ax.plot(solution.policy.times, values, color=GREEN)
        if np.ptp(values) <= _FLAT * abs(values).max():
            ax.set_ylim(*sorted([-0.05 * (values[0] or 1), 1.2 * (values[0] or 1)]))
    idle = None
    with contextlib.suppress(StochepiError):  # without control the state may have no finite path
        idle = simulate(model, times[-1], times=times)
    for name in names:
        ax = label(next(free), "time", name)
        ax.plot(times, data[name], color=BLUE, label="optimal")
        if idle is not None and name in idle:
            ax.plot(times, idle[name], "--", color=GREY, label="no control")
        if name == names[0]:
            ax.legend(frameon=False, fontsize="small")
    if not limits:
        return panels
    path = assessor.assess().trajectory
    for constraint in limits:
        ax = label(next(free), "time", "each side", checks.shorten(constraint.text, 40))
        ax.plot(times, path.values(constraint.small, times), color=BLUE, label="smaller side")
        ax.plot(times, path.values(constraint.large, times), ":", color=RED, label="larger side")
        ax.legend(frameon=False, fontsize="small")
    return panels
