"""The solution of an ODE as a function of time, and the statistics of that one path."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stochepi.deterministic import runge_kutta as rk
from stochepi.deterministic.ode_run import STEPS, Run
from stochepi.deterministic.sliding import Switching
from stochepi.deterministic.switches import AS_WRITTEN, Switch, as_conditions, with_modes
from stochepi.expressions.path_statistics import FirstTime, PathStatistic, Peak
from stochepi.expressions.readers import nodes_reading
from stochepi.expressions.tree import Expr, Point, evaluate, evaluate_all
from stochepi.expressions.variables import PHASE, TIME
from stochepi.io.interrupts import check_cancelled
from stochepi.native.code import Code
from stochepi.native.inputs import FIRST_STATE
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.schedule import SAME_TIME
from stochepi.system.system import System

AFTER, BEFORE = 1, -1  # the two sides of a time at which something jumps

_SCAN_PIECES = 4  # per step, since its polynomial is a quartic and has at most three turns
# A search looks again at this many points around its best. That narrows a peak 25 times and a first time 100
# times, and so many rounds take either beyond the accuracy of the integration.
_ZOOM_POINTS, _PEAK_ROUNDS, _FIRST_TIME_ROUNDS = 101, 3, 5
# After so many times or values the kernel returns to Python, where Ctrl-C is heard. One expression holds no more.
_TIMES_PER_CALL, _VALUES_PER_CALL = 50_000, 10_000_000


@dataclass
class Past:
    """The first steps of a run, if they have been thinned, and the statistics that they had."""

    steps: int = 0
    peaks: dict[Expr, tuple[float, float]] = field(default_factory=dict)
    first_times: dict[Expr, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Trajectory:
    """The states, integrals and inputs of one run."""

    system: System
    rows: Mapping[str, int]  # of all that can be asked for, in rising order
    constants: Point
    run: Run
    switches: Sequence[Switch]
    switching: Switching | None
    exited: bool
    codes: Sequence[Code]  # kept alive, since `run` holds their addresses
    past: Past

    @property
    def steps(self) -> int:
        """How many the integrator took."""
        return int(self.run.work.counts[STEPS])

    @property
    def times(self) -> Array:
        """The ends of the integrator's steps."""
        return self.run.dense.times[: self.steps + 1]

    @property
    def end(self) -> float:
        """When the run stopped."""
        return float(self.times[-1])

    @property
    def quartic_terms(self) -> Array:
        """Over (step, unknown). They measure the fourth derivative, times the step to the fourth power."""
        return self.run.dense.pieces[: self.steps, -1]

    @functools.cached_property
    def sizes_at_steps(self) -> dict[str, Array]:
        """The magnitude of each state and integral at the start of each step."""
        starts = abs(self.run.dense.pieces[: self.steps, 0])
        return dict(zip(list(self.rows)[FIRST_STATE:], starts.T, strict=False))

    def at(self, times: Numbers, side: Numbers = AFTER, names: Iterable[str] | None = None) -> dict[str, Numbers]:
        """Values for closed expressions just AFTER or BEFORE some times; if `names` are given, for those alone."""
        moments, end = np.array(times, float, ndmin=1), self.end
        phases = np.maximum(moments + side * 2 * SAME_TIME * end, 0)
        rows, constants = self.rows, self.constants
        if names is not None:
            wanted = list(names)
            constants = {name: constants[name] for name in wanted if name in constants}
            rows = {name: rows[name] for name in sorted(filter(rows.__contains__, wanted), key=rows.__getitem__)}
        numbers, out = np.fromiter(rows.values(), np.int64), np.empty((len(rows), len(moments)))
        per_call = min(_TIMES_PER_CALL, _VALUES_PER_CALL // len(self.rows))
        for first in range(0, len(moments), per_call):
            check_cancelled()
            rk.sample(self.run, self.switching, moments[: first + per_call], phases, numbers, out, first)
        clock = {TIME.name: moments, PHASE.name: np.where(moments < end, phases, np.minimum(phases, moments))}
        return {**constants, **dict(zip(rows, out, strict=True)), **clock}

    def values(self, tree: Expr, times: Array, side: Numbers = AFTER) -> Array:
        """A closed expression at some times."""
        names, sides, values = tree.names, np.broadcast_to(side, times.shape), np.empty(times.shape)
        at_once = _VALUES_PER_CALL // max(len(names), 1)
        for part in (slice(first, first + at_once) for first in range(0, len(times), at_once)):
            values[part] = evaluate(tree, self.at(times[part], sides[part], names))
        return values

    def mean(self, tree: Expr, point: Point) -> Numbers:
        """A closed expression at a point from `at`. Where the path slides, it is the mean over the sides."""
        return self.means([tree], point)[0]

    def means(self, trees: Sequence[Expr], point: Point) -> list[Numbers]:
        """As `mean`, for several."""
        shares = {switch.mode.name: point[switch.mode.name] for switch in self.switches}
        sliding = {name: share for name, share in shares.items() if np.any(share != AS_WRITTEN)}
        results = evaluate_all(trees, point)
        if sliding:
            moded = with_modes(as_conditions(self.system, trees, corners=False), self.switches)
            mixed = nodes_reading(moded, sliding)
            for k, tree in enumerate(moded):
                if tree in mixed:
                    results[k] = _mean_over_sides(tree, {name: point[name] for name in tree.names}, sliding)
        return results

    def scan(self, pieces: int = _SCAN_PIECES, first: int = 0) -> tuple[Array, Array]:
        """Times and sides that cover every step from the `first` closely, both of its ends included."""
        times = self.times[first:]
        inside = times[:-1, None] + np.diff(times)[:, None] * np.linspace(0, 1, pieces + 1)
        sides = np.tile([AFTER] * pieces + [BEFORE], self.steps - first)
        return np.append(inside, self.end), np.append(sides, AFTER)

    @functools.cached_property
    def _close_scan(self) -> tuple[Array, Array]:
        return self.scan(first=self.past.steps)

    def peak(self, tree: Expr) -> tuple[float, float]:
        """The greatest value of a closed expression, and its time."""
        times, sides = self._close_scan
        best, when = self.past.peaks[tree] if self.past.steps else (-math.inf, 0.0)
        if math.isnan(best):
            return best, when
        for _ in range(_PEAK_ROUNDS):
            values = self.values(tree, times, sides)
            k = int(np.argmax(values))
            if not values[k] <= best:
                best, when = float(values[k]), float(times[k])
            # Two points to each side, since a scan has each end of a step twice.
            times = np.linspace(times[max(k - 2, 0)], times[min(k + 2, len(times) - 1)], _ZOOM_POINTS)
            sides = np.full(_ZOOM_POINTS, AFTER)
        return best, when

    def first_time(self, tree: Expr) -> float:
        """When a closed condition first holds; NaN if never."""
        if self.past.steps and not math.isnan(self.past.first_times[tree]):
            return self.past.first_times[tree]
        times, sides = self._close_scan
        holds = self.values(tree, times, sides) != 0
        if not holds.any():
            return math.nan
        for _ in range(_FIRST_TIME_ROUNDS):
            k = int(np.argmax(holds))
            times = np.linspace(times[max(k - 1, 0)], times[k], _ZOOM_POINTS)
            holds = np.append(self.values(tree, times[:-1], side=0) != 0, True)
        return float(times[np.argmax(holds)])

    def statistic(self, statistic: PathStatistic) -> float:
        """The value of a statistic whose operand is closed. An integral must be among those of the run."""
        return self.statistics([statistic])[0]

    def statistics(self, statistics: Sequence[PathStatistic]) -> list[float]:
        """As `statistic`, for several."""
        at_end = [statistic for statistic in statistics if not isinstance(statistic, Peak | FirstTime)]
        lasts = iter(self.means([statistic.at_end() for statistic in at_end], self.at(self.end)) if at_end else ())
        values = []
        for statistic in statistics:
            if isinstance(statistic, Peak):
                values.append(self.peak(statistic.operand)[0])
            elif isinstance(statistic, FirstTime):
                values.append(self.first_time(statistic.operand))
            else:
                values.append(float(np.ravel(next(lasts))[-1]))
        return values


def _mean_over_sides(tree: Expr, point: Point, sliding: Point) -> Numbers:
    """As in the integrator, switches with greater shares are above whenever those with lesser ones are."""
    shares = {name: sliding[name] for name in point if name in sliding}
    none = 0 * next(iter(shares.values()))
    levels = np.sort(np.clip([none, *shares.values(), none + 1], 0, 1), axis=0)
    result: Numbers = 0.0
    for low, high in itertools.pairwise(levels):
        modes = {name: np.where(share == AS_WRITTEN, share, share > low) for name, share in shares.items()}
        result += np.where(high > low, (high - low) * evaluate(tree, {**point, **modes}), 0)
    return result


def scalar(tree: Expr, point: Point) -> float:
    """An expression at the last of some times."""
    return float(np.ravel(evaluate(tree, point))[-1])
