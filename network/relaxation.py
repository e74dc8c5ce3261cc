"""A bound on the cost of every policy, by information relaxation (Rogers, 2007; Brown, Smith and Sun, 2010).

A planner who sees each path's noise in advance, and pays a penalty of mean zero, does at least as well as any policy.
The mean of the planner's minima is taken in two parts, since each alone is known far better than their sum:

    bound = the policy's penalised cost, with the step's bias removed
          - the gap from it down to the minima on the same paths
          - all that the two may be wrong by.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochepi.errors import SolveError
from stochepi.montecarlo.sampling import Sampler
from stochepi.native.code import nanoseconds
from stochepi.native.network_kernel import COLUMNS
from stochepi.network import penalty_fit
from stochepi.network.foresight import foresight_of
from stochepi.network.planner import RUNAWAY, Goal, Paths, PathSource, Planner, Scenario
from stochepi.network.stand_in import StandIn
from stochepi.network.sweeps import Block, Sweeper, pair_means, sweeper_of
from stochepi.numerics.arrays import Array
from stochepi.system.system import System
from stochepi.system.timescale import fastest_rate

_ERRORS = 3.0  # standard errors that are taken off: sampling then makes one bound in 700 too high, if that
# Steps are halved until that moves the mean cost, and a typical path's, by no more than these shares of its size.
_STEP_BIAS, _STEP_NOISE = 5e-3, 0.04
_LEAST_STEPS, _MOST_STEPS, _LONGEST_STEP = 100, 1600, 1.0  # the last is in units of the fastest rate's time
_MOST_TAPED = 2**17  # steps times rows, at which the tape of the shortest step takes half a gigabyte
# What is left of a bias after extrapolation, in units of the last change to it. One that falls only as the root of
# the step, as it may at an exit, leaves 2.4; and a gap that grows as the square of the step's fall leaves 3.
_BIAS_LEFT = 3.0
_AIM = 1e-3  # of the cost's size: no more work is spent on an error or a gap that is below this
_OF_GAP = 0.15  # nor on an error below this share of the gap
_LOOSE = 0.03  # of the cost's size: with a wider gap, the planner is also tried with no penalty
_MOST_LEFT = 0.25  # of the gap: a descent that never settled, and fell by more than this late on, is not trusted
_BLOWN_UP, _USUAL, _MOST_HALVINGS = 1e6, 0.9, 2  # a cost so many times this quantile of them has blown up
_FAR = 2.0  # units of the levers, by which the other starts lie to each side of the policy's controls
_ITERATIONS = 300  # the most for one descent
_POOL, _BATCH, _MOST_COST_BLOCKS, _MOST_GAP_BLOCKS = 24, 4, 128, 16  # blocks
_REGRESSION_STEPS, _ASCENT_STEPS, _MOST_ASCENTS = 250, 80, 4
# Work is counted and never timed, so that results repeat. A sweep there and back takes this share of the most that
# its code may, and so many nanoseconds for each weight and each step. A sweep that is longer than a full one
# gets less training, and no refinement goes on once it has taken the spare work.
_OF_MOST_WORK, _WEIGHT_WORK, _STEP_WORK = 0.05, 0.1, 150
_FULL_SWEEP, _SPARE_WORK = 7e7, 1e10
_MOST_WORK = 6e10  # after which only a gap that falls fast gets a further ascent
_LEAST_SWEEP = 5e6  # a shorter one counts as this, so that a small problem stays quick


class Relaxed(NamedTuple):
    """The bound on a cost that is minimised, and its parts."""

    bound: float
    cost: float  # of the policy
    gap: float
    steps: int


class NoBoundError(SolveError):
    """No bound can be trusted. The message says why."""


class _BlowUpError(Exception):
    """The policy's own cost is not finite on some path, or nearly so."""


class _Gap(NamedTuple):
    mean: float  # with all allowances but that for sampling
    sem: float


def relaxed_bound(stand_in: StandIn, goal: Goal, policy: System, sampler: Sampler, seed: int, threads: int) -> Relaxed:
    """`policy` is the closed loop that the penalty is fitted to. A worse one gives a looser bound."""
    foresight = foresight_of(stand_in, sampler.constants)
    source = PathSource(foresight, policy, sampler, seed)
    with sweeper_of(foresight.chain, threads) as sweeper, np.errstate(all="ignore"):
        return _Relaxation(penalty_fit.blank_planner(foresight, goal), source, sweeper).bound(seed)


class _Relaxation:
    def __init__(self, blank: Planner, source: PathSource, sweeper: Sweeper) -> None:
        self._source, self._sweeper, self._blank = source, sweeper, blank
        self._nodes = self._short_steps()

    def bound(self, seed: int) -> Relaxed:
        """Where a rare path blows up, as one may that a long step has taken past zero, the steps are halved."""
        planner, rows = None, len(self._blank.foresight.chain.rows.taped)
        for _ in range(_MOST_HALVINGS + 1):
            try:
                planner = planner or self._fitted(seed)
                return self._bound_by(planner)
            except _BlowUpError:
                self._nodes = self._source.nodes(2 * (len(self._nodes) - 1))
            if len(self._nodes) * rows > _MOST_TAPED:
                break
        raise NoBoundError("the cost is not finite on some of Euler's paths, even with short steps.")

    def _bound_by(self, planner: Planner) -> Relaxed:
        plain = planner.with_penalty(is_on=False)
        gaps = [self._gap(planner)]
        if planner.penalty.is_on and (gaps[0] is None or gaps[0].mean > _LOOSE * planner.size):
            gaps.append(self._gap(plain))
        if not any(gaps):
            raise NoBoundError(
                "the search for the best controls along each path did not settle, or found gains without limit. "
                "Narrower bounds on the controls may help."
            )
        gap = min((gap for gap in gaps if gap), key=lambda gap: gap.mean + _ERRORS * gap.sem)
        cost, sem, bias = self._policy_cost(planner if gaps[0] else plain, gap)
        bound = cost - bias - gap.mean - _ERRORS * math.hypot(sem, gap.sem)
        return Relaxed(bound, cost, gap.mean, len(self._nodes) - 1)

    def _costs(self, planner: Planner, blocks: Sequence[Sequence[Paths]]) -> Array:
        """The policy's, over (level, path)."""

        def task(block: Block, k: int) -> list[Array]:
            scenarios = (Scenario(planner, block, paths) for paths in blocks[k])
            return [scenario.cost(scenario.policy_levers) for scenario in scenarios]

        return np.concatenate(self._sweeper.map(task, range(len(blocks))), axis=-1)

    def _check(self, blocks: Sequence[Sequence[Paths]]) -> None:
        if not _is_tame(self._costs(self._blank, blocks)):
            raise _BlowUpError

    def _short_steps(self) -> Array:
        """The nodes of the longest steps that follow the process closely."""
        source, rows = self._source, len(self._blank.foresight.chain.rows.taped)
        most = min(_MOST_STEPS, _MOST_TAPED // rows)
        steps = max(_LEAST_STEPS, math.ceil(source.end * fastest_rate(source.policy) / _LONGEST_STEP))
        while steps <= most and (len(nodes := source.nodes(steps)) - 1) * rows <= _MOST_TAPED:
            coarse, fine = self._costs(self._blank, source.draw(nodes, _BATCH, levels=2))
            (bias, sem), size = _mean_and_sem(coarse - fine), penalty_fit.cost_size(fine)
            is_close = abs(bias) <= _STEP_BIAS * size + sem and np.median(abs(coarse - fine)) <= _STEP_NOISE * size
            is_close = is_close and _is_tame(coarse)
            if is_close or (2 * steps > most and abs(bias) <= _LOOSE * size):
                return nodes
            steps *= 2
        raise NoBoundError("it would take too many steps, or too much memory, to follow this model's paths.")

    def _fitted(self, seed: int) -> Planner:
        source, sweeper = self._source, self._sweeper
        ((trial,),) = source.draw(self._nodes, 1)
        self._check([[trial]])
        (planner,) = sweeper.map(
            lambda block, _: penalty_fit.scaled_planner(self._blank, block, trial, source.breaks, seed), [0]
        )
        if not planner.foresight.noises:
            return planner.with_penalty(is_on=False)

        def rough_gap(candidate: Planner) -> float:
            return sweeper.map(lambda block, _: _rough_gap(candidate, block, trial), [0])[0]

        work = self._sweep_work(planner)
        effort = max(min(_FULL_SWEEP / work, 1), 0.25)
        drawn = source.draw(self._nodes, round(_POOL * effort))
        pool = [levels[0] for levels in drawn if _is_tame(self._costs(self._blank, [levels]))]
        planner = penalty_fit.regressed(planner, sweeper, pool, round(_REGRESSION_STEPS * effort))
        gap, steps = rough_gap(planner), round(_ASCENT_STEPS * effort)
        reached: dict[Paths, Array] = {}
        is_falling = False
        for done in range(_MOST_ASCENTS):
            # A gap that is narrow enough to be the penalty's fault earns more work, the wider it is. One that the last
            # ascent halved earns another in any case.
            allowed = _SPARE_WORK * (gap / (_AIM * planner.size) if gap < _LOOSE * planner.size else 1)
            is_spent = done * steps * penalty_fit.SWEEPS_PER_ASCENT * work > min(allowed, _MOST_WORK)
            if gap <= _AIM * planner.size or (is_spent and not is_falling):
                break
            raised = penalty_fit.ascended(planner, sweeper, pool, steps, reached)
            narrower = rough_gap(raised)
            planner = raised if narrower < gap else planner
            if not gap - narrower > 2 * _AIM * planner.size or narrower > RUNAWAY * planner.size:
                break
            gap, is_falling = narrower, narrower < gap / 2
        return planner

    def _sweep_work(self, planner: Planner) -> float:
        """In nominal nanoseconds, for a block."""
        chain, network = planner.foresight.chain, planner.penalty.weights.network
        code = sum(map(nanoseconds, (*chain.forward, *chain.backward))) * _OF_MOST_WORK
        weights = network.first.size + network.second.size + network.last.size
        return max((code + weights * _WEIGHT_WORK + _STEP_WORK) * COLUMNS * len(self._nodes), _LEAST_SWEEP)

    def _gap(self, planner: Planner) -> _Gap | None:
        """None if the minima cannot be trusted."""
        found: list[_Minima] = []
        work, from_afar = self._sweep_work(planner), True
        while True:
            # The first blocks also start from afar, and the others only if that has gained something.
            blocks = self._source.draw(self._nodes, _BATCH // 2, levels=2)
            self._check(blocks)
            found += self._sweeper.map(functools.partial(_minima, planner, blocks, from_afar), range(len(blocks)))
            if not all(minima.is_trusted for minima in found):
                return None
            coarse, fine, doubt = (np.concatenate(rows) for rows in zip(*(minima[:3] for minima in found), strict=True))
            gained = float(np.mean([minima.gained for minima in found if minima.gained is not None]))
            from_afar = gained > _AIM * planner.size / 2
            rise = _BIAS_LEFT * max(float(np.mean(fine - coarse)), 0)
            # What other starts gained is counted again, for the starts that were not tried; and twice on blocks
            # that tried none.
            untried = sum(minima.gained is None for minima in found) / len(found)
            mean, sem = _mean_and_sem(fine + doubt)
            gap = _Gap(mean + rise + gained * (1 + untried), sem)
            is_precise = _ERRORS * sem <= max(_AIM * planner.size / 2, _OF_GAP * mean)
            is_spent = len(found) >= _MOST_GAP_BLOCKS or sum(minima.sweeps for minima in found) * work > _SPARE_WORK
            if len(found) >= _BATCH and (is_precise or is_spent):
                return gap

    def _policy_cost(self, planner: Planner, gap: _Gap) -> tuple[float, float, float]:
        """Its mean as the step shrinks to zero, the standard error of that, and the bias that may be left."""
        costs, work = np.zeros((3, 0)), self._sweep_work(planner) * (1 + 2 + 4)
        while True:
            blocks = costs.shape[1] // COLUMNS
            more = self._source.draw(self._nodes, max(blocks, _BATCH), levels=3)
            costs = np.concatenate([costs, self._costs(planner, more)], axis=1)
            if not _is_tame(costs):
                raise _BlowUpError
            rough, fine = 2 * costs[1:] - costs[:-1]
            (mean, sem), (change, change_sem) = _mean_and_sem(fine), _mean_and_sem(fine - rough)
            blocks += len(more)
            is_precise = _ERRORS * math.hypot(sem, change_sem) <= max(_AIM * planner.size, _OF_GAP * gap.mean)
            if is_precise or blocks >= _MOST_COST_BLOCKS or 2 * blocks * work > _SPARE_WORK:
                return mean, sem, abs(change) * (_BIAS_LEFT if planner.foresight.stand_in.objective.edges else 1)


class _Minima(NamedTuple):
    """Of one block."""

    coarse: Array  # each path's gap
    fine: Array  # the same at half the step
    doubt: Array  # how much further its descents might have gone
    gained: float | None  # by the other starts, on average
    is_trusted: bool
    sweeps: int


def _minima(planner: Planner, blocks: Sequence[Sequence[Paths]], from_afar: bool, block: Block, k: int) -> _Minima:
    coarse = Scenario(planner, block, blocks[k][0])
    above = coarse.cost(coarse.policy_levers)
    best = own = coarse.minimum(coarse.policy_levers, _ITERATIONS, above)
    multipliers = coarse.multipliers.copy()
    for side in (_FAR, -_FAR) if from_afar else ():
        # With the same multipliers, so that the values can be compared.
        other = coarse.improve(planner.shifted(coarse.policy_levers, side), _ITERATIONS, above)
        best = best.or_better(other)

    fine = Scenario(planner, block, blocks[k][1])
    fine_above = fine.cost(fine.policy_levers)
    fine.multipliers[:] = np.repeat(multipliers, 2, axis=0)
    held, moved = (np.repeat(x, 2, axis=0) for x in (best.point, best.point - coarse.policy_levers))
    last = fine.minimum(fine.cheapest([fine.policy_levers, held, fine.policy_levers + moved]), _ITERATIONS, fine_above)

    gaps, doubt = np.maximum(fine_above - last.value, 0), own.late_fall + last.late_fall
    is_finite = np.isfinite([above, best.value, fine_above, last.value, doubt]).all()
    is_finite &= max(gaps.mean(), np.mean(above - best.value)) < RUNAWAY * planner.size
    most_left = _MOST_LEFT * max(gaps.mean(), _AIM * planner.size)
    has_ended = all(found.settled or found.late_fall.mean() <= most_left for found in (own, last))
    gained = float(np.mean(own.value - best.value)) if from_afar else None
    sweeps = coarse.sweeps + 2 * fine.sweeps
    return _Minima(np.maximum(above - best.value, 0), gaps, doubt, gained, bool(is_finite and has_ended), sweeps)


def _rough_gap(planner: Planner, block: Block, paths: Paths) -> float:
    """Good enough to tell whether training has helped."""
    scenario = Scenario(planner, block, paths)
    above = scenario.cost(scenario.policy_levers)
    found = scenario.improve(scenario.policy_levers, _ITERATIONS // 10, above)
    return float(np.nan_to_num(np.mean(above - found.value), nan=np.inf))


def _is_tame(costs: Array) -> bool:
    """Whether all are finite, and none is out of all proportion to the others."""
    usual = np.quantile(abs(costs), _USUAL)
    return bool(np.isfinite(costs).all() and (not usual or abs(costs).max() <= _BLOWN_UP * usual))


def _mean_and_sem(values: Array) -> tuple[float, float]:
    """Over the paths of whole blocks, in which each path is taken with its mirror image."""
    pairs = pair_means(values)
    return float(pairs.mean()), float(pairs.std(ddof=1) / math.sqrt(len(pairs)))
