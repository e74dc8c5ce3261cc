"""Training a policy: rounds of growing length and ever shorter time steps, until fresh paths show no more gain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochepi.errors import SolveError
from stochepi.io.progress import report_stage
from stochepi.network.learner import DivergedError, Learner, Round
from stochepi.network.prices import Limits
from stochepi.network.starting_policies import Start, constant_start, far_starts, plan_start
from stochepi.network.sweeps import pair_means
from stochepi.network.time_grid import Pace
from stochepi.network.training_paths import Candidate, TrainingPaths
from stochepi.network.trial_paths import NotFiniteError, first_pace
from stochepi.system.policy import Policy

# Each takes about twice the work of the one before.
ROUNDS = (
    Round(steps=120, paths=128, rate=0.2, fineness=1, softness=1),
    Round(steps=160, paths=128, rate=0.15, fineness=2, softness=0.6),
    Round(steps=240, paths=128, rate=0.1, fineness=3, softness=0.35),
    Round(steps=260, paths=192, rate=0.08, fineness=4.5, softness=0.2),
    Round(steps=300, paths=256, rate=0.06, fineness=7, softness=0.12),
    Round(steps=320, paths=320, rate=0.05, fineness=11, softness=0.08),
)
_MORE_FOR_RISK = 2  # times the paths, since only those near a limit say anything of it
_FEW_STEPS = 150  # a path that needs more is stiff or long, and gains less from shorter ones
# Training stops once a round gains less than this share of all that was gained, kept between two multiples of what
# `tol` allows. Each round gains a third or less of the one before, so less than that is then left.
_OF_ALL_GAINS, _OF_TOL = 0.03, (0.1, 2.0)
_OF_MARGINS = 0.4  # of what the limits' margins cost, which is allowed besides
# Gains at a threshold are noisy, and wide bands cost a few per cent. So training goes on until they are this narrow.
_SHARP, _SOFTNESS_PER_TOL = 0.2, 40
_JUDGING_PATHS = (2048, 4096, 8192, 16384)  # more are added while a gain is in doubt
_FINER_TO_JUDGE = 1.7  # a policy that has learnt the steps of its training shows it on shorter ones
_MOST_STEP_BIAS = 0.1  # of the cost's size
_MOST_CAUTION = 12
_SLOWER, _MOST_SLOWINGS = 0.3, 3  # after a round that diverged or lost ground, the rate is cut by this factor


class Gain(NamedTuple):
    """By how much one policy beat another on the same fresh paths."""

    mean: float
    sem: float

    @property
    def least(self) -> float:
        """Two standard errors below the mean."""
        return self.mean - 2 * self.sem

    @property
    def most(self) -> float:
        """Two above."""
        return self.mean + 2 * self.sem


class Training(NamedTuple):
    """What training came to."""

    learner: Learner
    pace: Pace  # of the last round
    rounds: int
    doubt: str  # why it may be further from the best policy than `tol`, or ""


def train(
    paths: TrainingPaths,
    plan: Policy | None,
    tol: float,
    rng: np.random.Generator,
    calibrate: Callable[[Learner, Pace], None],
) -> Training:
    """`calibrate` is called between rounds, to tell a learner's prices how the true process differs."""
    learner, gained = _after_first_round(paths, plan, rng)
    slowings, number, doubt, pace = 0, 1, "", learner.pace
    while number < len(ROUNDS):
        report_stage(f"training, round {number + 1}")
        how = _round(learner, number, _SLOWER**slowings)
        pace = learner.pace.finer(how.fineness)
        calibrate(learner, pace)
        before = learner.snapshot()
        try:
            learner.train(how)
            pace = _covering(learner.pace.finer(how.fineness), pace)
            gain = _gain(learner, before.candidate, pace.finer(_FINER_TO_JUDGE), _enough(learner, tol, gained))
        except DivergedError:
            gain = Gain(-np.inf, 0)
        if np.isfinite(gain.mean) and learner.is_out_of_reach(pace):
            return Training(learner, pace, number + 1, "a constraint stayed broken at any price")
        if not gain.most >= -learner.allowance(tol):
            learner.restore(before)
            if (slowings := slowings + 1) > _MOST_SLOWINGS:
                return Training(learner, pace, number, "training kept losing ground, even at a far lower rate")
            continue
        number += 1
        if not learner.has_seen_slope:
            return Training(learner, pace, number, "training stalled, since the cost had no slope on any path")
        if gain.most < 0 and not learner.limits.constraints:  # under limits, the earlier policy had other aims
            learner.restore(before)
        # A loss says that the rate was too high, and so an early one does not show that nothing is left to gain.
        is_small = gain.mean <= max(_enough(learner, tol, gained), gain.sem) and (gain.most >= 0 or number > 2)
        is_sharp = not _bands_matter(learner, tol) or how.softness <= max(_SHARP, _SOFTNESS_PER_TOL * tol)
        if is_small and is_sharp and learner.is_near_limits(pace, tol) and _holds_finer(learner, pace):
            return Training(learner, pace, number, "")
        gained += max(gain.mean, 0)
        is_gaining = gain.least > learner.allowance(tol)
        doubt = f"the last round of training still gained {gain.mean:.2g}" if is_gaining else ""
    return Training(learner, pace, number, doubt)


def _bands_matter(learner: Learner, tol: float) -> bool:
    """Whether a cost or a rate has a threshold, or the risks are worth more than `tol` at their prices."""
    worth = (learner.prices.shadow * learner.prices.units)[learner.limits.is_risk].sum()
    return bool(worth > tol * learner.size or not all(band.in_constraint for band in learner.paths.stand_in.bands))


def _enough(learner: Learner, tol: float, gained: float) -> float:
    """The gain of a round that is too small to go on for."""
    least, most = (
        _OF_TOL[0] * learner.allowance(tol),
        _OF_TOL[1] * tol * learner.size + _OF_MARGINS * learner.allowance(0),
    )
    return min(max(_OF_ALL_GAINS * gained, least), most)


def _holds_finer(learner: Learner, pace: Pace) -> bool:
    """Whether the policy costs about the same at far shorter steps."""
    paths, blocks = learner.paths, learner.paths.fresh(_JUDGING_PATHS[0] // 4)
    coarse, fine = (paths.ends(learner.candidate, pace.finer(factor), blocks).cost for factor in (1, 4))
    error = np.sqrt((coarse.var() + fine.var()) * 2 / len(fine))
    return bool(fine.mean() - coarse.mean() <= _MOST_STEP_BIAS * learner.size + 3 * error)


def _round(learner: Learner, number: int, slowing: float) -> Round:
    how = ROUNDS[number]
    return how._replace(
        paths=how.paths * (_MORE_FOR_RISK if learner.limits.is_risk.any() else 1),
        rate=how.rate * slowing,
        fineness=1 + (how.fineness - 1) * min(_FEW_STEPS / learner.pace.steps[-1], 1),
    )


def _after_first_round(paths: TrainingPaths, plan: Policy | None, rng: np.random.Generator) -> tuple[Learner, float]:
    """The best of the starts after a round each, and what that round gained."""
    report_stage("training, round 1")
    limits, pace = Limits(paths.stand_in), first_pace(paths.stand_in)
    constant = constant_start(paths, limits, pace)
    paths.most_caution = _MOST_CAUTION  # only now, since that search tries controls that are far too large
    best: tuple[Learner, float] | None = None
    failure: SolveError = DivergedError()
    for start in [constant, *([plan_start(paths, constant, plan, pace)] if plan else far_starts(constant))]:
        try:
            learner, gained = _first_round(paths, limits, start, pace, rng)
        except (DivergedError, NotFiniteError) as error:
            failure = error
            continue
        if best is None or _is_better(learner, best[0]):
            best, widths = (learner, gained), paths.widths.copy()
    if best is None:
        raise failure
    paths.widths[:] = widths
    return best


def _first_round(
    paths: TrainingPaths, limits: Limits, start: Start, pace: Pace, rng: np.random.Generator
) -> tuple[Learner, float]:
    learner = Learner(paths, limits, start, pace, rng)
    before, first_steps = learner.snapshot(), learner.pace
    for slowings in range(_MOST_SLOWINGS + 1):
        try:
            learner.train(_round(learner, 0, _SLOWER**slowings))
        except DivergedError:
            learner.restore(before)
            continue
        gain = _gain(learner, before.candidate, _covering(learner.pace, first_steps), np.inf)
        if np.isfinite(gain.mean):
            return learner, max(gain.mean, 0)
        learner.restore(before)
    raise DivergedError


def _is_better(learner: Learner, other: Learner) -> bool:
    """On the same paths, with each broken constraint at the higher of their prices."""
    paths, pace = learner.paths, _covering(learner.pace, other.pace).finer(ROUNDS[1].fineness)
    blocks, merits = paths.fresh(_JUDGING_PATHS[0]), []
    lower, higher = np.sort([learner.prices.settled, other.prices.settled], axis=0)
    for one in (learner, other):
        ends = paths.ends(one.candidate, pace, blocks)
        excess = one.limits.excess(ends.hard.mean(axis=1), paths.constants(one.candidate))
        merits.append(ends.cost.mean() + np.where(excess > 0, higher, lower) @ excess)
    return bool(merits[0] < merits[1])


def _covering(a: Pace, b: Pace) -> Pace:
    """The one that suits both policies best: the longer, or else the finer."""
    return max(a, b, key=lambda pace: (pace.end, pace.steps[-1]))


def _gain(learner: Learner, before: Candidate, pace: Pace, enough: float) -> Gain:
    """What the learner gained on an earlier policy, known well enough to tell it from `enough`."""
    paths, differences = learner.paths, np.zeros(0)
    for count in _JUDGING_PATHS:
        blocks = paths.fresh(count - 2 * len(differences))
        costs = [learner.priced(candidate, pace, blocks) for candidate in (before, learner.candidate)]
        with np.errstate(all="ignore"):
            differences = np.append(differences, pair_means(costs[0] - costs[1]))
            gain = Gain(float(differences.mean()), float(differences.std() / np.sqrt(len(differences))))
        if not 2 * gain.sem > max(abs(gain.mean - enough), enough / 2):
            break
    return gain
