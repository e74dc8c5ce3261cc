"""The bias that is left in the cost of a jump process when it is extrapolated from leaps of dt and dt/2."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from stochepi.montecarlo.chunks import run_jobs
from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.extrapolation import extrapolated
from stochepi.montecarlo.jobs import PairedMeans, own_mean, paired_difference
from stochepi.montecarlo.many_series import pilot_chunk, pilot_size
from stochepi.montecarlo.negative_rates import Onset
from stochepi.montecarlo.program import Program, build_program
from stochepi.montecarlo.step_bias import NOISE, PILOT_CHUNK, PILOT_SEED, measure_bias
from stochepi.montecarlo.stopping import Payoff, inward_shift
from stochepi.numerics.arrays import Array

_PATHS = 4096  # with fewer, their noise would ask for shorter steps than they save
_RUN_PER_PILOT = 24  # that is their ratio by default
# Steps that share no grid, as multiples of the one that they confirm, and the few paths that they need.
_UNALIGNED, _CONFIRMING_PATHS = (1.0, 1.31, 0.73), 256
_HALF_ORDER, _FULL_ORDER = 0.5, 2.0  # of extrapolated leaps: at worst, and where all is smooth
_ROOT_LEFT = math.sqrt(2) - 1  # the share that extrapolation leaves of a bias that falls as the root of the step


@dataclasses.dataclass(frozen=True)
class SmoothBias:
    """How many times the aim the bias may be at `dt`, and the order at which it was seen to fall."""

    dt: float
    excess: float
    order: float


@dataclasses.dataclass(frozen=True)
class CostPilot:
    """Measures of the bias that extrapolation leaves in some costs, each as a multiple of the aim."""

    experiment: Experiment
    aim: Callable[[Array, Array], Array]  # from a cost's size and its spread
    run_paths: int  # of the run that the pilot is for
    workers: int | None

    def smooth_bias(self, dt: float, too_short: Callable[[float], bool]) -> SmoothBias:
        """Halves `dt` for as long as its bias is seen to be too large. Under that, noise would hide it."""
        order, seen, coarse = _FULL_ORDER, 0.0, self._chain_bias(dt, PILOT_SEED)
        for level in itertools.count(1):
            fine = self._chain_bias(dt / 2, PILOT_SEED + level)
            # With a bias of a h + b h**2 in the chain, extrapolation leaves b h**2 / 2.
            left, error = 2 / 3 * abs(coarse[0] - 2 * fine[0]), 2 / 3 * np.hypot(coarse[1], 2 * fine[1])
            too_large = max(left - NOISE * error) > 1
            if too_large and seen:
                order = min(max(math.log2(seen / max(left)), _HALF_ORDER), _FULL_ORDER)
            if not too_large or too_short(dt / 2):
                break
            seen, coarse, dt = max(left), fine, dt / 2
        return SmoothBias(dt, excess=max(left + error), order=order)

    def edge_bias(self, dt: float) -> float:
        """That from paths which cross an edge and cross back within a step. It falls as the root of the step.

        Missing those is like having each edge further out by Gobet and Menozzi's shift, so the cost is taken again with
        the edges that much further in. The two runs part only there, which leaves little noise.
        """
        nearer = [_with_nearer_edges(program) for program in self.experiment.programs]
        if nearer[0] is self.experiment.programs[0]:
            return 0.0
        experiments = self.experiment, dataclasses.replace(self.experiment, programs=nearer)
        runs = [experiment.simulators(dt, np.zeros(0), PILOT_SEED) for experiment in experiments]
        worst, cost = 0.0, self._cost
        for answer in run_jobs(
            [PairedMeans(pair) for pair in zip(*runs, strict=True)], self._paths, self._chunk, self.workers
        ):
            own, change = own_mean(answer, 0), paired_difference(answer, 1)
            allowed = self._allowed(own.mean[cost], own.sem[cost] * math.sqrt(self._paths))
            worst = max(worst, _ROOT_LEFT * (abs(change.mean[cost]) - change.sem[cost]) / allowed)
        return worst

    def scatter(self, dt: float) -> float:
        """How far the cost is seen to move among steps near `dt`.

        Where paths hardly differ, all meet an edge or a threshold in one step, and halved steps can share that error.
        """
        runs = [extrapolated(self.experiment, dt * factor, PILOT_SEED) for factor in _UNALIGNED]
        jobs = [PairedMeans(sources) for sources in zip(*runs, strict=True)]
        worst = 0.0
        for answer in run_jobs(jobs, _CONFIRMING_PATHS, self._chunk, self.workers):
            means, sems = np.array([own_mean(answer, k) for k in range(len(runs))])[:, :, self._cost].T
            allowed = self._allowed(means.mean(), sems.max() * math.sqrt(_CONFIRMING_PATHS))
            worst = max(worst, (np.ptp(means) - 2 * NOISE * sems.max()) / allowed)
        return worst

    @property
    def _paths(self) -> int:
        """Those of a model with many states are dear, and the aim is only as fine as the run's own paths make it."""
        least = pilot_size(self.experiment.systems[0].equations, _PATHS)
        return min(max(self.run_paths // _RUN_PER_PILOT, least), _PATHS)

    @property
    def _chunk(self) -> int:
        return pilot_chunk(self.experiment.systems[0].equations, PILOT_CHUNK)

    @property
    def _cost(self) -> int:
        return list(self.experiment.programs[0].finals).index(Payoff.COST)

    def _allowed(self, mean: Array, spread: Array) -> float:
        return float(self.aim(abs(mean), spread)) or math.inf

    def _chain_bias(self, dt: float, seed: int) -> Array:
        """That of plain leaps and its standard error, over (those two, scenario)."""
        columns, cost = [], self._cost
        for result in measure_bias(self.experiment, dt, np.zeros(0), seed, self._paths, self.workers):
            allowed = self._allowed(result.fine.mean[cost], result.fine.sem[cost] * math.sqrt(self._paths))
            columns.append([result.bias.mean[cost] / allowed, result.bias.sem[cost] / allowed])
        return np.array(columns).T


def _with_nearer_edges(program: Program) -> Program:
    """The same program, if its only edges are at zero, where a compartment has few people and few jumps."""
    system, process, objective = program.system, program.process, program.process.objective
    assert objective is not None
    edges = []
    for edge in objective.edges:
        at_zero = (
            not edge.high and system.equations.value(edge.position) < 1 and edge.state not in system.equations.signed
        )
        edges.append(
            edge if at_zero else dataclasses.replace(edge, position=edge.position + inward_shift(system, edge))
        )
    if tuple(edges) == objective.edges:
        return program
    nearer = dataclasses.replace(objective, edges=tuple(edges))
    watched = [key.reversal for key in program.finals if isinstance(key, Onset)]  # both runs need the same finals
    return build_program(system, program.scheme, {}, nearer, process.sampled, watched)
