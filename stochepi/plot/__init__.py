"""Figures. Each function draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from stochepi.plot.ensembles import distribution, fan_chart, strategies, sweep
from stochepi.plot.flow_drawing import flow_diagram
from stochepi.plot.group_plots import heat_map, small_multiples
from stochepi.plot.maps import policy_map, policy_over_time, slices, value_map
from stochepi.plot.observed import fit, forecast
from stochepi.plot.plans import plan
from stochepi.plot.stacks import allocation

__all__ = [
    "allocation",
    "distribution",
    "fan_chart",
    "fit",
    "flow_diagram",
    "forecast",
    "heat_map",
    "plan",
    "policy_map",
    "policy_over_time",
    "slices",
    "small_multiples",
    "strategies",
    "sweep",
    "value_map",
]
