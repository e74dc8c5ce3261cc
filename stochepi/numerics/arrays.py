"""The names of array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Numbers = float | Array  # one number, or one for each path, node or time

TINY = 1e-300  # stands in for a size of zero, so that it can be divided by


def float_if_scalar(value: Numbers) -> Numbers:
    """A float in place of an array with no dimensions."""
    return float(value) if np.ndim(value) == 0 else value
