"""Means without the bias of a step, at little work: Giles's multilevel method, ended by Richardson's extrapolation.

Many paths take a long step. Fewer, in coupled pairs, measure what each halving of it changes. If a bias is of first
order, all further halvings would add as much as the last did. The same guess from the halving before shows how far
that can be trusted: the gap between the two guesses measures what may be left of the bias.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.montecarlo.checkpoint import NamedArrays
from stochepi.montecarlo.chunks import chunk_size, run_jobs
from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.jobs import Estimate, own_mean, paired_difference
from stochepi.montecarlo.joint_means import JointMeans, covariance_of_difference, covariance_of_own
from stochepi.montecarlo.path_work import step_work, work_beside_steps
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.stopping import Payoff
from stochepi.numerics.arrays import Array

_LARGEST_CHUNK = 8192
_PILOT_PATHS, _FEWEST_PATHS = 1024, 256  # on a new rung; the fewer where those would take much of the budget
_PILOT_SHARE = 0.1  # of the budget, for the first paths of one rung
_OWED_SHARE = 0.4  # of what the pairs have left of the budget: the most that the plain run gets for its least paths
# In one round a rung's paths grow at most so many times, and all rungs take at most this share of the budget. So little
# work is spent on the word of a rough variance, or before a bias has shown.
_GROWTH, _ROUND_SHARE = 8, 0.2
_MOST_ROUNDS, _ENOUGH = 24, 0.95  # a rung with this share of the paths that it needs gets no more
# A bias calls for a shorter step if it passes its aim and so many standard errors, and so much of the budget is left.
# A false alarm is dear, since all that was spent on the last pair then counts for little.
_SEEN, _LEFT_FOR_NEW_PAIR = 3, 0.55
# A bias that seems to pass its aim, and may be noise, is looked at more closely: by this factor, at most so often.
_CLOSER, _MOST_LOOKS = 0.7, 2
_WAITING = 2  # paths that have left are stepped on for a while, which multiplies the work by about this
_PAIR_STEPS = 3  # two short ones and a long one
# The share of the gap between two guesses that is taken for the bias left. If that is of second order it is a third,
# but the peaks and exits of rough paths leave one of order 3/2.
_LEFT_OF_GAP = 0.55


class Rung(NamedTuple):
    """A run whose step was halved so many times; if `paired`, with a coupled run that halves it once more."""

    halvings: int
    paired: bool


class Reach(NamedTuple):
    """The halvings of the plain run, and those of the last pair, of which there are at least two."""

    base: int = 0
    top: int = 2

    @property
    def rungs(self) -> list[Rung]:
        """The plain run, and then the pairs."""
        return [Rung(self.base, False), *(Rung(k, True) for k in range(self.base, self.top + 1))]


class Means(NamedTuple):
    """Estimates of the averaged outcomes and then of the cost, with their covariance."""

    mean: Array
    covariance: Array

    @property
    def sem(self) -> Array:
        """Their standard errors."""
        return np.asarray(np.sqrt(np.maximum(np.diag(self.covariance), 0)))


@dataclass
class Ladder:
    """The runs of one scenario at steps of `dt` and its halves. Work is counted in nominal nanoseconds."""

    experiment: Experiment
    job: JointMeans  # without its sources
    dt: float
    seed: int
    workers: int | None
    is_share: Array  # whether each averaged outcome, and then the cost, is a condition
    budget: float
    reach: Reach
    spent: float = 0.0
    totals: dict[Rung, NamedArrays] = field(default_factory=dict)

    def climb(self, least_paths: int, aims: Callable[[Means], Array]) -> None:
        """Runs until the standard errors and the biases left meet their aims, or the budget is spent.

        `aims` gets the estimates so far, with the covariance of single paths.
        """
        self._start()
        looks = np.zeros(len(self.is_share))
        for _ in range(_MOST_ROUNDS):
            aim = np.maximum(aims(self._of_single_paths()), np.finfo(float).tiny)
            errors = aim * _CLOSER**looks
            self.reach = min(self._reaches(), key=lambda reach: self._needs(reach, errors, least_paths)[1])
            wanted, _ = self._needs(self.reach, errors, least_paths)
            if self._needs_shorter_step(aim, wanted) and self._add_pair():
                continue
            more = self._affordable(wanted, least_paths)
            if not more:
                in_doubt = (abs(self._left().mean) > aim) & (looks < _MOST_LOOKS)
                if not in_doubt.any():
                    break
                looks += in_doubt
            for rung, paths in more.items():
                self._run(rung, paths)
        if missing := self._owed(self.reach, least_paths):
            self._run(self.reach.rungs[0], missing)

    def best(self) -> Means:
        """The extrapolated means."""
        return self._combined(_weights(self.reach))

    def cautious(self) -> Means:
        """The same, moved by the bias that may be left."""
        return self._combined(_weights(self.reach) + _weights_of_left(self.reach))

    def paths(self, rung: Rung) -> int:
        """How many it has run."""
        return int(self.totals[rung]["count"].max()) if rung in self.totals else 0

    @property
    def shortest_step(self) -> float:
        """That of the last pair's finer run."""
        return self.dt / 2.0 ** (self.reach.top + 1)

    @property
    def finest(self) -> NamedArrays:
        """The answer of the last pair, whose first source takes that step."""
        return self._answer(self.reach.rungs[-1])

    @property
    def largest(self) -> Array:
        """The largest value of each final, on any path of the rungs in use."""
        used = [self.totals[rung]["largest"] for rung in self.reach.rungs if rung in self.totals]
        return np.asarray(np.vstack(used).max(axis=0))

    def _start(self) -> None:
        """Runs the first paths of each pair. Steps that are too long for the paths to stay finite are left out."""
        for halvings in range(self.reach.top, self.reach.base - 1, -1):
            try:
                self._run(Rung(halvings, True), self._pilot_paths(halvings))
            except ModelError:
                if halvings == self.reach.top:
                    raise
                self.reach = self.reach._replace(base=halvings + 1)
                break
        if self.reach.base == self.reach.top:
            self._run(Rung(self.reach.top + 1, True), self._pilot_paths(self.reach.top + 1))
            self.reach = self.reach._replace(top=self.reach.top + 1)

    def _pilot_paths(self, halvings: int) -> int:
        affordable = _PILOT_SHARE * self.budget / self._work(Rung(halvings, True))
        return int(min(max(affordable, _FEWEST_PATHS), _PILOT_PATHS))

    def _add_pair(self) -> bool:
        """Says whether the budget, and the limit on steps, allowed it."""
        rung = Rung(self.reach.top + 1, True)
        paths = self._pilot_paths(rung.halvings)
        if self.experiment.end is None and limits.OPEN_ENDED_STEPS * 2 ** (rung.halvings + 1) > limits.STEPS:
            return False
        if paths * self._work(rung) > _PILOT_SHARE * self.budget or self.spent > (1 - _LEFT_FOR_NEW_PAIR) * self.budget:
            return False
        self._run(rung, paths)
        self.reach = self.reach._replace(top=rung.halvings)
        return True

    def _needs_shorter_step(self, aim: Array, wanted: Mapping[Rung, float]) -> bool:
        """Whether a bias is seen to pass both its aim and the standard error that the budget allows."""
        left, weights = self._left(), _weights(self.reach)
        variances = [self._variances(rung) / max(wanted[rung], self.paths(rung), 1) for rung in self.reach.rungs]
        reachable = np.sqrt((weights**2 * variances).sum(axis=0))
        return bool((abs(left.mean) > np.maximum(_SEEN * left.sem, np.maximum(aim, reachable) + left.sem)).any())

    def _left(self) -> Means:
        return self._combined(_weights_of_left(self.reach))

    def _reaches(self) -> list[Reach]:
        return [self.reach._replace(base=base) for base in range(self.reach.base, self.reach.top)]

    def _needs(self, reach: Reach, aim: Array, least_paths: int) -> tuple[dict[Rung, float], float]:
        """The paths of each rung that best serve the aims within the budget; and the work that all the aims ask."""
        weights = _weights(reach)
        weights = np.maximum(abs(weights), abs(weights + _weights_of_left(reach)))
        work = np.array([self._work(rung) for rung in reach.rungs])[:, None]
        spreads = weights * np.sqrt([self._variances(rung) for rung in reach.rungs])
        at_unit_work = (spreads * np.sqrt(work)).sum(axis=0)  # the standard errors that it would buy
        shares = spreads / np.sqrt(work) / np.where(at_unit_work > 0, at_unit_work, 1)
        needed = (at_unit_work / np.maximum(aim, at_unit_work * np.finfo(float).eps)) ** 2
        asked, granted = ((shares * own).max(axis=1) for own in (needed, np.minimum(needed, self.budget)))
        asked[0] = max(asked[0], self.paths(reach.rungs[0]) + self._owed(reach, least_paths))
        done = np.array([self.paths(rung) for rung in reach.rungs])
        return dict(zip(reach.rungs, granted.tolist(), strict=True)), float(np.maximum(asked - done, 0) @ work[:, 0])

    def _owed(self, reach: Reach, least_paths: int) -> int:
        """The paths that the plain run must yet take, whatever the aims."""
        plain = reach.rungs[0]
        affordable = self.paths(plain) + (self.budget - self.spent) / self._work(plain)
        most = max(int(_OWED_SHARE * affordable), _FEWEST_PATHS)
        return max(min(least_paths, most) - self.paths(plain), 0)

    def _affordable(self, wanted: Mapping[Rung, float], least_paths: int) -> dict[Rung, int]:
        """The paths to add to each rung in this round."""
        plain, more = self.reach.rungs[0], {}
        owed = self._owed(self.reach, least_paths)
        short = {rung: paths - self.paths(rung) for rung, paths in wanted.items() if self.paths(rung) < _ENOUGH * paths}
        short[plain] = max(short.get(plain, 0) - owed, 0)
        left = min(self.budget - self.spent - owed * self._work(plain), _ROUND_SHARE * self.budget)
        share = min(max(left, 0) / (sum(paths * self._work(rung) for rung, paths in short.items()) or 1), 1)
        owed = min(owed, max(int(_ROUND_SHARE * self.budget / 2 / self._work(plain)), _FEWEST_PATHS))
        for rung, paths in short.items():
            granted = share * paths + (owed if rung == plain else 0)
            most = (_GROWTH - 1) * max(self.paths(rung), _PILOT_PATHS)
            if granted >= 1 and (share == 1 or granted >= _FEWEST_PATHS):
                more[rung] = _FEWEST_PATHS * math.ceil(min(granted, most) / _FEWEST_PATHS)
        return more

    def _combined(self, weights: Array) -> Means:
        parts = list(zip(weights, map(self._means, self.reach.rungs), strict=True))
        mean = np.sum([own * means.mean for own, means in parts], axis=0)
        return Means(mean, np.sum([own**2 * means.covariance for own, means in parts], axis=0))

    def _of_single_paths(self) -> Means:
        pair = max(self.reach.rungs[1:], key=self.paths)
        answer = self._answer(pair)
        single = self._chosen(own_mean(answer, 0), covariance_of_own(answer, 0)).covariance * self.paths(pair)
        return Means(self.best().mean, single)

    def _variances(self, rung: Rung) -> Array:
        """Those of single paths."""
        return np.asarray(self._means(rung).sem ** 2 * (self.paths(rung) or self.paths(rung._replace(paired=True))))

    def _means(self, rung: Rung) -> Means:
        """Those of a plain run, which its pair stands in for until it has run; or what a pair's halving changes."""
        if not rung.paired:
            answer, source = (self._answer(rung), 0) if rung in self.totals else (self._answer(Rung(rung[0], True)), 1)
            return self._chosen(own_mean(answer, source), covariance_of_own(answer, source))
        answer = self._answer(rung)
        gap = self._chosen(paired_difference(answer, 1), covariance_of_difference(answer, 1))
        # A condition on which no pair has disagreed yet may do so on the next.
        return Means(-gap.mean, gap.covariance + np.diag(self.is_share / self.paths(rung) ** 2))

    def _chosen(self, estimate: Estimate, covariance: Array) -> Means:
        """The averaged outcomes and the cost, among all finals."""
        joint, cost = self.job.joint, self._series(Payoff.COST)
        with_cost = np.pad(covariance, (0, 1))
        with_cost[joint, joint] = estimate.sem[cost] ** 2
        return Means(np.append(estimate.mean[:joint], estimate.mean[cost]), with_cost)

    def _series(self, payoff: Payoff) -> int:
        return list(self.experiment.programs[0].finals).index(payoff)

    def _answer(self, rung: Rung) -> NamedArrays:
        return self.job.finish(self.totals[rung])

    def _work(self, rung: Rung) -> float:
        """That of one path. Where paths exit, it follows how long those that have run have lasted."""
        steps, program = self._unhalved_steps, self.experiment.programs[0]
        if self.totals and program.process.has_exits:
            first = next(iter(self.totals.values()))
            steps = min(steps, 1 + _WAITING * first["mean"][0, 0, self._series(Payoff.DURATION)] / self.dt)
        elif self.experiment.end is None:
            steps = 1
        steps *= 2**rung.halvings * (_PAIR_STEPS if rung.paired else 1)
        return float(steps * self._step_work + work_beside_steps(program) * (1 + rung.paired))

    @functools.cached_property
    def _step_work(self) -> float:
        return step_work(self.experiment.programs[0])

    @property
    def _unhalved_steps(self) -> float:
        end = self.experiment.end
        return end / self.dt + len(self.experiment.breaks) if end else math.inf

    def _run(self, rung: Rung, paths: int) -> None:
        """Adds fresh paths to a rung."""
        words = [self.seed, rung.halvings, rung.paired, self.paths(rung)]
        seed = int(np.random.SeedSequence(words).generate_state(1, np.uint64)[0]) >> 1
        sources = [self._simulator(rung.halvings + rung.paired, seed)]
        if rung.paired:
            sources.append(dataclasses.replace(self._simulator(rung.halvings, seed), coupled=True))
        job = dataclasses.replace(self.job, sources=sources)
        (answer,) = run_jobs([job], paths, chunk_size(paths, _LARGEST_CHUNK), self.workers)
        job.merge(self.totals.setdefault(rung, {}), answer, 0)
        self.spent += paths * self._work(rung)

    def _simulator(self, halvings: int, seed: int) -> Simulator:
        (simulator,) = self.experiment.simulators(self.dt, np.zeros(0), seed, split=2**halvings)
        return simulator


def _weights(reach: Reach) -> Array:
    """Of each rung's mean in the extrapolation, as a column."""
    return np.append(np.ones(len(reach.rungs) - 1), 2)[:, None]


def _weights_of_left(reach: Reach) -> Array:
    """The same for the bias that may be left."""
    return _LEFT_OF_GAP * np.append(np.zeros(len(reach.rungs) - 2), [-1, 2])[:, None]
