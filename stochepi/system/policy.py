"""Policies that solvers return: a table of controls over time and over a grid of states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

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

    def __call__(self, t: Any = 0.0, **state: Any) -> dict[str, Any]:
        positions = self._positions(t, state, "policy")
        return {
            name: float_if_scalar(interpolate(v, positions)) for name, v in zip(self.controls, self.values, strict=True)
        }

    def _positions(self, t: Any, state: dict[str, Any], place: str) -> list[Array]:
        for name in state:
            checks.known(name, self.states, place, "state")
        for axis in self.axes:
            if axis.name not in state:
                wanted = ", ".join(f"{a.name}=..." for a in self.axes)
                raise ModelError(f"{place}: {axis.name!r} is missing. Call it with {wanted}.")
        try:
            moment, *point = np.broadcast_arrays(*(np.asarray(x, float) for x in [t, *state.values()]))
        except (TypeError, ValueError):
            raise ModelError(f"{place}: give numbers, or arrays whose shapes fit together.") from None
        if np.isnan(moment).any() or any(np.isnan(x).any() for x in point):
            raise ModelError(f"{place}: asked at NaN. Give numbers.")
        last = len(self.times) - 1
        cell = np.clip(np.searchsorted(self.times, moment, "right") - 1, 0, max(last - 1, 0))
        width = self.times[np.minimum(cell + 1, last)] - self.times[cell]
        share = np.clip((moment - self.times[cell]) / np.where(width > 0, width, np.inf), 0, 1)
        arrays = dict(zip(state, point, strict=True))
        return [np.asarray(cell + share), *(axis.position(arrays[axis.name]) for axis in self.axes)]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Policy)
            and (self.controls, self.axes, self.decisions) == (other.controls, other.axes, other.decisions)
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values)
        )

    def __repr__(self) -> str:
        inputs = ["t"] * (len(self.times) > 1) + [axis.name for axis in self.axes]
        return f"<Policy {', '.join(self.controls)} of ({', '.join(inputs)}), table {self.values.shape[1:]}>"
