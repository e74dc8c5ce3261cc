"""The values to fit: their bounds, which of them are times, and where to start looking for them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.clock import ORIGIN
from stochepi.expressions.polynomials import polynomial
from stochepi.expressions.tree import Expr, evaluate, walk
from stochepi.expressions.variables import PHASE, TIME
from stochepi.numerics.arrays import Array
from stochepi.system.system import System

_REACH = 10  # times the declared value, to which starts go where a bound is infinite
# Bounds often say little of a value's size. So starts lie evenly in its range, or evenly in the logarithm over the
# first few decades of it, or within one decade of the declared value, or anywhere in many decades: enough for a
# rate per pair of people on Earth under a bound of 1000. These are the ends of each kind's share of the starts.
_KINDS = np.array([0, 0.3, 0.55, 0.7, 1])
_FEW_DECADES, _MANY_DECADES = 4, 16
_DECADES_BEYOND = 6  # by which the last kind passes the reach, under an infinite bound


@dataclass(frozen=True)
class FreeValues:
    """Arrays over the free values."""

    keys: list[str]  # their names among the system's constants
    bounds: Array  # over (value, 2)
    declared: Array  # the model's own, within the bounds
    ranges: Array  # as `bounds`, but finite, and for a time within the data
    times: tuple[int, ...]  # those that place a switch or an event, or are a delay

    @property
    def widths(self) -> Array:
        """The length of each range."""
        return np.asarray(self.ranges[:, 1] - self.ranges[:, 0])

    def with_value(self, x: Array, j: int, value: float) -> Array:
        """The values x with another for the j-th, within its bounds."""
        changed = x.copy()
        changed[j] = np.clip(value, *self.bounds[j])
        return changed

    def points(self, shares: Array) -> Array:
        """Starts over (start, value), from numbers that are even on (0, 1)."""
        return np.column_stack([self._spread(j, column) for j, column in enumerate(shares.T)])

    def _spread(self, j: int, shares: Array) -> Array:
        low, high = self.ranges[j]
        if j in self.times:
            return np.asarray(low + shares * (high - low))
        kind = np.searchsorted(_KINDS, shares, side="right") - 1
        within = (shares - _KINDS[kind]) / np.diff(_KINDS)[kind]
        even = low + within * (high - low)
        # Most values that may have either sign are meant to have the declared one.
        sign = 1 if low >= 0 or (high > 0 and self.declared[j] >= 0) else -1
        (least, most), bound = np.sort(sign * self.ranges[j]), (sign * self.bounds[j]).max()

        def in_logarithm(first: float, last: float) -> Array:
            first, last = max(first, least), min(last, bound)
            return np.asarray(sign * first * (last / first) ** within)

        size = abs(self.declared[j])
        options = [
            even,
            in_logarithm(most * 10.0**-_FEW_DECADES, most),
            in_logarithm(size / _REACH, size * _REACH) if size else even,
            in_logarithm(most * 10.0**-_MANY_DECADES, most * 10.0**_DECADES_BEYOND),
        ]
        return np.asarray(np.clip(np.choose(kind, options), *self.bounds[j]))


def free_values(system: System, bounds: Mapping[str, tuple[float, float]], span: float) -> FreeValues:
    """For the constants in `bounds`, of a system that is run for the time `span`."""
    ends = np.array(list(bounds.values()))
    declared = np.clip([system.constants[key] for key in bounds], *ends.T)
    reach = _REACH * np.where(declared != 0, abs(declared), 1)
    ranges = np.where(np.isfinite(ends), ends, declared[:, None] + reach[:, None] * [-1, 1])
    moments, times = _moments(system), []
    for j, key in enumerate(bounds):
        if (extent := _extent_as_time(key, moments, system.constants, span)) is not None:
            times.append(j)
            low, high = np.clip(extent, *ends[j])
            if low < high:
                ranges[j] = low, high
    return FreeValues(list(bounds), ends, declared, ranges, tuple(times))


def _moments(system: System) -> list[Expr]:
    """The times at which something happens: switches, events, delays, and the tau in a smooth function of t - tau."""
    schedule = system.schedule()
    moments, moving = [*schedule.moments, *schedule.delays], system.varying | PHASE.names
    for node in walk(*system.closed.values()):
        if node.op == "-" and TIME.name in node.names and node.names.isdisjoint(moving):
            line = polynomial(node, TIME.name)
            if line is not None and len(line) == 2:
                moments.append(-line[0] / line[1])
    return moments


def _extent_as_time(key: str, moments: list[Expr], constants: Mapping[str, float], span: float) -> Array | None:
    """The values of a constant that move some moment across the run; None if none moves in step with it."""
    ends = []
    for moment in moments:
        line = polynomial(moment, key)
        if line is not None and len(line) == 2 and line[1].op == "num" and line[1].value:
            # The other terms may be free too, as in `begin + length`, so the values that suit 0 are kept as well.
            shifts = [
                float(evaluate(line[0], constants)),
                -constants[ORIGIN.name] if ORIGIN.name in moment.names else 0,
            ]
            ends += [(end - shift) / line[1].value for end in (0, span) for shift in shifts]
    return np.array([min(ends), max(ends)]) if ends and np.isfinite(ends).all() else None
