"""What is known of the points that were tried on one set of paths, and which of them is the best."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from stochepi.errors import StochepiError
from stochepi.numerics.arrays import Array
from stochepi.tuning.ranges import Ranges

_SAME = 1e-7  # of a cost or an excess: an integration that takes other steps to the same path differs by less


@dataclass(frozen=True, eq=False)
class Trial:
    """What some values of the decisions came to. The cost is to be minimised, and no excess may be positive."""

    point: Array
    cost: float
    excess: Array  # over limits
    excess_sem: Array
    costs: Array = field(default_factory=lambda: np.zeros(0))  # by path, if paths were drawn
    duration: float = 0.0  # the mean of a path's
    failure: StochepiError | None = None

    @classmethod
    def failed(cls, point: Array, limits: int, error: StochepiError) -> "Trial":
        """That of values at which the process never ends, or cannot be followed."""
        return cls(point, math.inf, np.full(limits, math.inf), np.zeros(limits), failure=error)


Costing = Callable[[Array], Sequence[Trial]]  # takes points over (point, decision), and gives all the same paths


def gap_sem(trial: Trial, other: Trial) -> float:
    """The standard error of the difference between their costs, paired by path."""
    if not (len(trial.costs) and len(other.costs)):
        return 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.nan_to_num((trial.costs - other.costs).std(ddof=1))) / math.sqrt(len(trial.costs))


@dataclass
class Standard:
    """What trials are judged by."""

    margins: Array  # are added to each excess, for what the search's own paths miss
    excess_scales: Array  # set one limit against another
    is_simulated: Array  # for each limit, whether it reads the paths, and not the decisions alone
    tolerance: float  # the share of the cost that is not worth a search


class Ledger:
    """All the trials of one costing. No point is run twice."""

    def __init__(self, costing: Costing, ranges: Ranges, standard: Standard) -> None:
        self.costing, self.ranges, self.standard = costing, ranges, standard
        self._known: dict[bytes, Trial] = {}
        self._candidates: dict[Trial, None] = {}  # in the order of their first trial

    def tried(self, points: Array | Sequence[Array]) -> list[Trial]:
        """The trials of the allowed points nearest to these."""
        trials = self.probed(self.ranges.allowed(np.array(points, float)))
        self._candidates.update(dict.fromkeys(trials))
        return trials

    def probed(self, points: Array | Sequence[Array]) -> list[Trial]:
        """The trials of these very points, which are not for that reason candidates for the best."""
        keys = [point.tobytes() for point in points]
        if new := {key: point for key, point in zip(keys, points, strict=True) if key not in self._known}:
            self._known.update(zip(new, self.costing(np.array(list(new.values()))), strict=True))
        return [self._known[key] for key in keys]

    @property
    def trials(self) -> list[Trial]:
        """The candidates."""
        return list(self._candidates)

    @property
    def best(self) -> Trial:
        """The first among equals."""
        return min(self._candidates, key=self.rank)

    def rank(self, trial: Trial) -> tuple[float, float]:
        """A key that puts those which keep the limits first, by cost; and the others by how far they miss."""
        return self.violation(trial), trial.cost

    def violation(self, trial: Trial, errors: float = 0) -> float:
        """By how much it breaks the limits, if each excess were higher by so many standard `errors`."""
        if trial.failure:
            return math.inf
        if not len(trial.excess):
            return 0.0
        excess = trial.excess + self.standard.margins
        excess = excess + errors * trial.excess_sem if errors else excess
        return float(np.maximum(excess, 0) @ (1 / self.standard.excess_scales))

    def are_alike(self, trial: Trial, other: Trial) -> bool:
        """Whether two came to the same, as they do on a plateau."""
        if trial.failure or other.failure:
            return bool(trial.failure and other.failure)
        if not math.isclose(trial.cost, other.cost, rel_tol=_SAME):
            return False
        simulated = self.standard.is_simulated
        columns = (values[simulated].tolist() for values in (trial.excess, other.excess, self.standard.excess_scales))
        return all(math.isclose(a, b, rel_tol=_SAME, abs_tol=_SAME * size) for a, b, size in zip(*columns, strict=True))

    def distinct(self, trials: Iterable[Trial]) -> list[Trial]:
        """From the best to the worst, with no failure, and with one for each plateau."""
        ranked = sorted((trial for trial in trials if not trial.failure), key=self.rank)
        return [trial for k, trial in enumerate(ranked) if not (k and self.are_alike(trial, ranked[k - 1]))]


def moved(point: Array, decision: int, values: Array | Sequence[float]) -> Array:
    """Copies of a point, each with one of some values for one decision."""
    points = np.tile(point, (len(values), 1))
    points[:, decision] = values
    return points
