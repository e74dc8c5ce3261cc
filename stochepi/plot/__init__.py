"""Figures. Each function draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from stochepi.plot.ensembles import distribution, fan_chart, strategies, sweep
from stochepi.plot.maps import policy_map, policy_over_time, slices, value_map
from stochepi.plot.observed import fit, forecast
from stochepi.plot.plans import plan

__all__ = [
    "distribution",
    "fan_chart",
    "fit",
    "forecast",
    "plan",
    "policy_map",
    "policy_over_time",
    "slices",
    "strategies",
    "sweep",
    "value_map",
]
