"""What stochepi raises and warns with."""

import inspect
import warnings


class StochepiError(Exception):
    """Base of every error that stochepi raises on purpose."""


class ModelError(StochepiError):
    """A model, problem, policy or argument that cannot be used as written."""


class DataError(StochepiError):
    """A data file or saved result that cannot be read, or is ambiguous."""


class SolveError(StochepiError):
    """A computation that found no answer that can be relied on."""


class InfeasibleError(SolveError):
    """No plan meets the constraints.

    `constraint` is the one broken most, `time` is when (None if it holds no time), and `violation`
    is the least amount by which any plan found breaks it.
    """

    def __init__(self, message: str, constraint: str = "", time: float | None = None, violation: float = 0.0) -> None:
        super().__init__(message)
        self.constraint, self.time, self.violation = constraint, time, violation


class StochepiWarning(UserWarning):
    """A result was returned, with a reservation that its reader needs to know."""


def warn(message: str) -> None:
    """Issues a `StochepiWarning`, placed at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("stochepi."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StochepiWarning, stacklevel=level)
