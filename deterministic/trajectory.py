"""The solution of an ODE as a function of time, and the statistics of that one path."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.deterministic import runge_kutta as rk
from stochepi.deterministic.ode_run import STEPS, Run
from stochepi.deterministic.sliding import Switching
from stochepi.deterministic.switches import AS_WRITTEN, Switch, with_modes
from stochepi.expressions.path_statistics import FirstTime, PathStatistic, Peak
from stochepi.expressions.tree import Expr, Point, evaluate
from stochepi.expressions.variables import PHASE, TIME
from stochepi.io.interrupts import check_cancelled
from stochepi.native.code import Code
from stochepi.native.inputs import FIRST_STATE
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.schedule import SAME_TIME

AFTER, BEFORE = 1, -1  # the two sides of a time at which something jumps

_SCAN_PIECES = 4  # per step, since its polynomial is a quartic and has at most three turns
# A search looks again at this many points around its best. That narrows a peak 25 times and a first time 100
# times, and so many rounds take either beyond the accuracy of the integration.
_ZOOM_POINTS, _PEAK_ROUNDS, _FIRST_TIME_ROUNDS = 101, 3, 5
_TIMES_PER_CALL = 50_000  # then the kernel returns to Python, where Ctrl-C is heard


@dataclass(frozen=True)
class Trajectory:
    """The states, integrals and inputs of one run."""

    rows: Mapping[str, int]
    constants: Point
    run: Run
    switches: Sequence[Switch]
    switching: Switching | None
    exited: bool
    codes: Sequence[Code]  # kept alive, since `run` holds their addresses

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

    def at(self, times: Numbers, side: Numbers = AFTER) -> dict[str, Numbers]:
        """Values for closed expressions just AFTER or BEFORE some times."""
        moments, end = np.array(times, float, ndmin=1), self.end
        phases = np.maximum(moments + side * 2 * SAME_TIME * end, 0)
        out = np.empty((len(self.rows), len(moments)))
        for first in range(0, len(moments), _TIMES_PER_CALL):
            check_cancelled()
            rk.sample(self.run, self.switching, moments[: first + _TIMES_PER_CALL], phases, out, first)
        clock = {TIME.name: moments, PHASE.name: np.where(moments < end, phases, np.minimum(phases, moments))}
        return {**self.constants, **dict(zip(self.rows, out, strict=True)), **clock}

    def values(self, tree: Expr, times: Array, side: Numbers = AFTER) -> Array:
        """A closed expression at some times."""
        return np.broadcast_to(evaluate(tree, self.at(times, side)), times.shape)

    def mean(self, tree: Expr, point: Point) -> Numbers:
        """A closed expression at a point from `at`. Where the path slides, it is the mean over the sides."""
        shares = {switch.mode.name: point[switch.mode.name] for switch in self.switches}
        sliding = [share for share in shares.values() if np.any(share != AS_WRITTEN)]
        if not sliding:
            return np.asarray(evaluate(tree, point))
        tree = with_modes(tree, self.switches)
        result: Numbers = 0.0
        # As in the integrator, switches with greater shares are above whenever those with lesser ones are.
        levels = np.sort(np.clip([0 * sliding[0], *sliding, 0 * sliding[0] + 1], 0, 1), axis=0)
        for low, high in itertools.pairwise(levels):
            modes = {name: np.where(share == AS_WRITTEN, share, share > low) for name, share in shares.items()}
            result += np.where(high > low, (high - low) * evaluate(tree, {**point, **modes}), 0)
        return result

    def scan(self, pieces: int = _SCAN_PIECES) -> tuple[Array, Array]:
        """Times and sides that cover every step closely, both of its ends included."""
        inside = self.times[:-1, None] + np.diff(self.times)[:, None] * np.linspace(0, 1, pieces + 1)
        sides = np.tile([AFTER] * pieces + [BEFORE], self.steps)
        return np.append(inside, self.end), np.append(sides, AFTER)

    def peak(self, tree: Expr) -> tuple[float, float]:
        """The greatest value of a closed expression, and its time."""
        times, sides = self.scan()
        best, when = -math.inf, 0.0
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
        times, sides = self.scan()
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
        if isinstance(statistic, Peak):
            return self.peak(statistic.operand)[0]
        if isinstance(statistic, FirstTime):
            return self.first_time(statistic.operand)
        return float(np.ravel(self.mean(statistic.at_end(), self.at(self.end)))[-1])


def scalar(tree: Expr, point: Point) -> float:
    """An expression at the last of some times."""
    return float(np.ravel(evaluate(tree, point))[-1])
