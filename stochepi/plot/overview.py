"""The one figure that the command line saves of a simulation."""

import xarray as xr
from matplotlib.axes import Axes

from stochepi.plot.ensembles import fan_chart
from stochepi.plot.fans import fan_key
from stochepi.plot.group_plots import PANEL_WITH_KEY, by_group
from stochepi.plot.picking import groups_of
from stochepi.plot.style import BLUE, several

_MOST_PANELS = 16  # four by four, the most that stay readable


def overview(result: xr.Dataset) -> list[Axes]:
    """A panel for each of the first variables over time: a fan chart, or for many groups a heat map."""
    variables = [values for values in result.values() if "time" in values.dims][:_MOST_PANELS]
    count, has_fans = len(variables), False
    panels = several(None, count, PANEL_WITH_KEY) if any(map(groups_of, variables)) else several(None, count)
    for ax, values in zip(panels, variables, strict=True):
        if groups_of(values):
            by_group(ax, values)
        elif legend := fan_chart(values, ax=ax).get_legend():
            legend.remove()
            has_fans = True
    if has_fans:
        panels[0].figure.legend(handles=fan_key(BLUE), loc="outside upper center", ncols=4, frameon=False)
    return panels
