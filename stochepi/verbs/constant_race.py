"""Finding the cheapest of some policies on common paths, with little work spent on those that cannot win.

All start on a few paths. Those that are clearly dearer than the best drop out, and the rest get more. Where a path ends
only by an exit, the time allowed grows in the same way, so a policy that exits late or never loses early.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stochepi import limits
from stochepi.expressions.intervals import interval_of
from stochepi.montecarlo.chunks import chunk_size, run_jobs
from stochepi.montecarlo.experiment import plan_experiment
from stochepi.montecarlo.jobs import KeepPaths, series_number
from stochepi.montecarlo.program import Program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.stopping import Payoff, payoff_not_finite
from stochepi.native.source import GROUP
from stochepi.numerics.arrays import Array

_FIRST_PATHS, _GROWTH = 256, 4  # fewer would misjudge the spread of a cost that rare outbreaks dominate
_CLEARLY = 3  # standard errors of a paired difference, by which a policy must be dearer to drop out
_FIRST_STEPS = 2**12  # allowed for an exit: several waves of an epidemic
# If exits have dried up after so many steps, some path would outlast the limit that `evaluate` sets.
_PATIENT_STEPS = limits.OPEN_ENDED_STEPS // 32


@dataclass
class Entrant:
    """A policy's program, and what is known of its cost."""

    program: Program
    costs: Array = field(default_factory=lambda: np.zeros(0))  # to be minimised, by path; so far, if not `finished`
    steps: int = _FIRST_STEPS  # allowed for an exit
    finished: bool = False  # whether all those paths came to their end
    never_exits: bool = False
    ran_out: bool = False  # whether its paths have been followed as far as its inputs and knots are known
    rising: bool = False  # whether more time has been seen to add to its cost


@dataclass(frozen=True)
class Race:
    """The settings that all policies share. One step serves them all, so that its bias cancels."""

    dt: float
    paths: int
    seed: int
    target_sem: float | None  # more paths are not taken once differences are so precise

    def winner(self, entrants: Sequence[Entrant]) -> Entrant | None:
        """The cheapest, which is the first among equals; None if none exits."""
        paths = min(_FIRST_PATHS, self.paths)
        while finishers := self._finishers(entrants, paths):
            best = min(finishers, key=lambda entrant: entrant.costs[:paths].mean())
            gaps = [(entrant, *_gap(entrant, best, paths)) for entrant in finishers]
            close = [(entrant, sem) for entrant, gap, sem in gaps if gap <= _CLEARLY * sem]
            if paths == self.paths or max(sem for _, sem in close) <= (self.target_sem or 0):
                return best
            entrants, paths = [entrant for entrant, _ in close], min(paths * _GROWTH, self.paths)
        return None

    def _finishers(self, entrants: Sequence[Entrant], paths: int) -> list[Entrant]:
        """Runs so many paths of each, until they end or can no longer win."""
        for entrant in entrants:
            if len(entrant.costs) < paths and not entrant.never_exits:
                self._run(entrant, paths)
        while True:
            finishers = [entrant for entrant in entrants if entrant.finished]
            best = min(finishers, key=lambda entrant: entrant.costs[:paths].mean(), default=None)
            late = [entrant for entrant in entrants if not (entrant.finished or entrant.never_exits)]
            if not (late := [entrant for entrant in late if best is None or _may_beat(entrant, best, paths)]):
                return finishers
            for entrant in late:
                if entrant.ran_out:
                    system, entrant.never_exits = entrant.program.system, True
                    system.schedule().check_covered(system.constants, entrant.steps * self.dt)
                    continue
                few = min(GROUP, paths)  # they show as well as many that there is no exit yet
                entrant.steps, before = min(entrant.steps * _GROWTH, limits.OPEN_ENDED_STEPS), entrant.costs[:few]
                self._run(entrant, few)
                entrant.rising = entrant.costs.sum() > before.sum()
                if entrant.finished:
                    self._run(entrant, paths)

    def _run(self, entrant: Entrant, paths: int) -> None:
        process = entrant.program.process
        assert process.objective is not None
        end = process.objective.span or entrant.steps * self.dt
        if process.is_open_ended:
            reach = process.system.schedule().reach(process.system.constants, end)
            end, entrant.ran_out = reach, reach < end
        experiment = plan_experiment([entrant.program], end, Sampler(paths))
        (simulator,) = experiment.simulators(self.dt, np.zeros(0), self.seed)
        (answer,) = run_jobs([KeepPaths(simulator, paths)], paths, chunk_size(paths), None)
        entrant.costs = process.objective.sign * answer["values"][series_number(simulator, Payoff.COST)]
        if not np.isfinite(entrant.costs).all():
            raise payoff_not_finite()
        left = np.any([answer["values"][series_number(simulator, edge)] for edge in process.objective.exits], axis=0)
        entrant.finished = not process.is_open_ended or bool(left.all())
        lately = left & (answer["values"][series_number(simulator, Payoff.DURATION)] > end / _GROWTH)
        patience = limits.OPEN_ENDED_STEPS if lately.any() else _PATIENT_STEPS
        entrant.never_exits = not entrant.finished and entrant.steps >= patience


def _gap(entrant: Entrant, best: Entrant, paths: int) -> tuple[float, float]:
    """By how much it is dearer than the best on the paths that both have run, and the standard error of that."""
    shared = min(paths, len(entrant.costs))
    differences = entrant.costs[:shared] - best.costs[:shared]
    return float(differences.mean()), float(differences.std(ddof=1)) / math.sqrt(shared)


def _may_beat(late: Entrant, best: Entrant, paths: int) -> bool:
    """Whether a policy that has not finished could still come out cheaper."""
    process, objective = late.program.process, late.program.process.objective
    assert objective is not None
    least_exit_cost = interval_of(process.system.close(objective.exit_cost) * objective.sign, process.ranges).low
    # A reward for leaving that has no bound is taken to be no larger than the whole cost of any path of the best.
    reward = max(-least_exit_cost, 0.0) if math.isfinite(least_exit_cost) else abs(best.costs).max()
    gap, sem = _gap(late, best, paths)
    # With no more time to show that its cost rises, the sign of the running cost has to.
    rising = late.rising
    if late.ran_out:
        rising |= interval_of(process.system.close(objective.cost) * objective.sign, process.ranges).low >= 0
    return not rising or gap - reward <= _CLEARLY * sem
