"""Policies that solvers return: a table of controls over time and over a grid of states."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.numerics.arrays import Array, float_if_scalar
from stochepi.numerics.axes import Axis, interpolate


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """Controls as a function of the state and of time: `policy(S=80, I=20, t=0)["Y"]`.

    Values between nodes are interpolated linearly. Beyond the grid, or after the last time, the value
    at the nearest edge applies. An open-loop plan is a policy with no axes, and carries the
    `decisions` that were chosen with it.
    """

    controls: tuple[str, ...]
    times: Array  # a time given twice marks a jump
    axes: tuple[Axis, ...]
    values: Array  # over (control, time, *axes)
    states: tuple[str, ...]  # all the model's states, which a caller may pass
    decisions: tuple[tuple[str, float], ...] = ()

    def __call__(self, t: ArrayLike = 0.0, **state: ArrayLike) -> dict[str, Any]:
        positions = table_positions(self, t, state, "policy")
        values = [float_if_scalar(interpolate(table, positions)) for table in self.values]
        return dict(zip(self.controls, values, strict=True))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Policy)
            and (self.controls, self.axes, self.decisions) == (other.controls, other.axes, other.decisions)
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values)
        )

    def __repr__(self) -> str:
        inputs = ["t"] if len(self.times) > 1 else []
        inputs += [axis.name for axis in self.axes]
        return f"<Policy {', '.join(self.controls)} of ({', '.join(inputs)}), table {self.values.shape[1:]}>"


def table_positions(policy: Policy, t: ArrayLike, state: Mapping[str, ArrayLike], place: str) -> list[Array]:
    """The fractional indices of some times and states in a policy's table."""
    for name in state:
        checks.known(name, policy.states, place, "state")
    for axis in policy.axes:
        if axis.name not in state:
            wanted = ", ".join(f"{a.name}=..." for a in policy.axes)
            raise ModelError(f"{place}: {axis.name!r} is missing. Call it with {wanted}.")
    try:
        moment, *point = np.broadcast_arrays(*(np.asarray(x, float) for x in [t, *state.values()]))
    except (TypeError, ValueError):
        raise ModelError(f"{place}: give numbers, or arrays whose shapes fit together.") from None
    if np.isnan(moment).any() or any(np.isnan(x).any() for x in point):
        raise ModelError(f"{place}: asked at NaN. Give numbers.")
    arrays = dict(zip(state, point, strict=True))
    return [_time_position(policy.times, moment), *(axis.position(arrays[axis.name]) for axis in policy.axes)]


def _time_position(times: Array, moment: Array) -> Array:
    last = len(times) - 1
    cell = np.clip(np.searchsorted(times, moment, "right") - 1, 0, max(last - 1, 0))
    width = times[np.minimum(cell + 1, last)] - times[cell]
    share = np.clip((moment - times[cell]) / np.where(width > 0, width, np.inf), 0, 1)
    return np.asarray(cell + share)
