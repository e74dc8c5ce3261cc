"""What to do about an epidemic under uncertainty, and how sure that answer is.

The public interface is the names below. Each is imported on first use, so that the command line starts fast.
"""

import importlib
from typing import TYPE_CHECKING, Any

from stochepi.errors import DataError, InfeasibleError, ModelError, SolveError, StochepiError, StochepiWarning
from stochepi.version import VERSION

if TYPE_CHECKING:
    from stochepi import plot
    from stochepi.data.counts import derive, fill_gaps, join, to_cumulative, to_daily
    from stochepi.data.series import read_series
    from stochepi.fitting.forecasting import backtest, forecast
    from stochepi.fitting.likelihood import fit
    from stochepi.fitting.rates import estimate_rates
    from stochepi.fitting.result import Fit
    from stochepi.model.model import Model
    from stochepi.model.problem import Problem
    from stochepi.model.scenario import dumps, load, loads
    from stochepi.system.policy import Policy
    from stochepi.verbs.constant_policy import best_constant
    from stochepi.verbs.elasticity import sensitivity
    from stochepi.verbs.evaluation import Evaluation, compare, evaluate
    from stochepi.verbs.reproduction import reproduction_number
    from stochepi.verbs.simulation import ensemble, simulate, step_check
    from stochepi.verbs.solution import Solution, open_solution
    from stochepi.verbs.solving import solve

__version__ = VERSION
__all__ = [
    "DataError",
    "Evaluation",
    "Fit",
    "InfeasibleError",
    "Model",
    "ModelError",
    "Policy",
    "Problem",
    "Solution",
    "SolveError",
    "StochepiError",
    "StochepiWarning",
    "backtest",
    "best_constant",
    "compare",
    "derive",
    "dumps",
    "ensemble",
    "estimate_rates",
    "evaluate",
    "fill_gaps",
    "fit",
    "forecast",
    "join",
    "load",
    "loads",
    "open_solution",
    "plot",
    "read_series",
    "reproduction_number",
    "sensitivity",
    "simulate",
    "solve",
    "step_check",
    "to_cumulative",
    "to_daily",
]

_HOMES = {
    "model.model": ("Model",),
    "model.problem": ("Problem",),
    "system.policy": ("Policy",),
    "model.scenario": ("load", "loads", "dumps"),
    "verbs.simulation": ("simulate", "ensemble", "step_check"),
    "verbs.evaluation": ("evaluate", "compare", "Evaluation"),
    "verbs.constant_policy": ("best_constant",),
    "verbs.solving": ("solve",),
    "verbs.solution": ("Solution", "open_solution"),
    "verbs.elasticity": ("sensitivity",),
    "verbs.reproduction": ("reproduction_number",),
    "data.series": ("read_series",),
    "data.counts": ("to_daily", "to_cumulative", "derive", "join", "fill_gaps"),
    "fitting.rates": ("estimate_rates",),
    "fitting.likelihood": ("fit",),
    "fitting.result": ("Fit",),
    "fitting.forecasting": ("forecast", "backtest"),
}


def __dir__() -> list[str]:
    return list(__all__)


def _import(name: str) -> Any:
    from stochepi.io.interrupts import interruptible

    import_module = interruptible(importlib.import_module)  # or Ctrl-C could leave numba half imported
    if name == "plot":
        return import_module("stochepi.plot")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"stochepi.{module}"), name)
    raise AttributeError(f"module 'stochepi' has no attribute {name!r}")


if not TYPE_CHECKING:
    __getattr__ = _import
