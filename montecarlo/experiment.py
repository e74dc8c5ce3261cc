"""From systems to studies that share their steps, and the choice of those steps."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError, warn
from stochepi.expressions.tree import Expr
from stochepi.model.problem import Goal
from stochepi.montecarlo.jobs import PairedMeans
from stochepi.montecarlo.program import Program, build_program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.simulator import Study
from stochepi.montecarlo.timeline import timeline
from stochepi.montecarlo.workers import Parts, run_jobs
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import distinct
from stochepi.system.system import System, values_of
from stochepi.system.timescale import fastest_rate

_PILOT_SEED, _PILOT_PATHS = 0x5EED, 2048
_MOST_SHRINKING = 400  # how far under its first guess an automatic dt may go


@dataclass(frozen=True)
class Family:
    """Scenarios with one set of breakpoints, so that they step together on common random numbers."""

    systems: Sequence[System]
    programs: Sequence[Program]
    breaks: Array
    end: float | None  # None runs until every path has left the domain
    exits: bool
    sampler: Sampler

    def studies(self, dt: float, times: Array, seed: int, split: int = 1) -> list[Study]:
        """One study per scenario."""
        end = self.end or dt * limits.OPEN_ENDED_STEPS
        breaks, studies = self.breaks[self.breaks < end], []
        timelines: dict[tuple[float, ...], Array] = {}
        for system, program in zip(self.systems, self.programs, strict=True):
            if program.method == "gillespie":
                knots = system.table.times if system.table else np.zeros(0)
                stops = distinct(np.concatenate([breaks, times, knots]), end)
                operations = timeline(end, end, stops[stops < end], [], times)
            else:
                events = tuple(values_of((event.at for event in system.equations.events), system.constants))
                if events not in timelines:
                    timelines[events] = timeline(end, dt, breaks, events, times, split)
                operations = timelines[events]
            studies.append(Study(system, program, operations, times, seed, self.sampler, self.exits, self.end is None))
        return studies

    def halved(self, dt: float, times: Array, seed: int, paths: int, workers: int | None) -> list[Parts]:
        """For each scenario, paired means at dt/2 and at dt, on the same Wiener paths."""
        pairs = zip(self.studies(dt, times, seed, split=2), self.studies(dt, times, seed), strict=True)
        jobs = [PairedMeans([fine, dataclasses.replace(coarse, coupled=True)]) for fine, coarse in pairs]
        return run_jobs(jobs, paths, 1024, workers)

    def first_step(self) -> float:
        """A step that is short against the run and against the fastest rate at the start."""
        rate = max(map(fastest_rate, self.systems))
        return min(0.2 / rate if rate else math.inf, self.end / 100 if self.end else math.inf if rate else 1.0)

    def choose_step(self, workers: int | None, paths: int | None = None, target: float | None = None) -> float:
        """A dt from a pilot with its own seed, which measures the bias at dt; the bias falls in proportion.

        The aim for the means of the states is 1 % of their largest spread plus 0.2 % of their largest mean.
        For a cost from `paths` paths it is a third of the standard error, or 0.02 % of the cost if more.
        """
        picked = sorted({round(k) for k in np.linspace(0, len(self.systems) - 1, 5)})
        pilot = dataclasses.replace(
            self, systems=[self.systems[k] for k in picked], programs=[self.programs[k] for k in picked]
        )
        times = np.zeros(0) if paths else np.linspace(0, self.end or 0, 11)
        width, states = len(self.programs[0].reported), len(self.systems[0].model.states)
        series = np.zeros((1, 1), int) if paths else width * np.arange(len(times))[:, None] + np.arange(states)
        dt = self._rounded(self.first_step())
        least = dt / _MOST_SHRINKING
        for attempt in range(3):
            excess = 0.0
            for result in pilot.halved(dt, times, _PILOT_SEED, _PILOT_PATHS, workers):
                mean, sem = abs(result["mean"][..., series]), result["sem"][..., series]
                bias = 2 * (mean[1, 1] + sem[1, 1]).max(axis=0)
                size, spread = mean[0, 0].max(axis=0), sem[0, 0].max(axis=0) * math.sqrt(_PILOT_PATHS)
                if paths:
                    room = np.maximum(np.maximum(spread / math.sqrt(paths), target or 0) / 3, 2e-4 * size)
                else:
                    room = 0.01 * spread + 0.002 * size
                excess = max(excess, float(np.max(bias[room > 0] / room[room > 0], initial=0)))
            if excess < 32 or attempt == 2:
                break
            dt = self._rounded(dt / 4)
        chosen = self._rounded(max(dt / max(excess, 1), least))
        if (left := excess * chosen / dt) > 3:
            warn(f"dt = {chosen:.3g} may leave {left:.0f} times the bias aimed for. Give a smaller dt.")
        return chosen

    def _rounded(self, dt: float) -> float:
        """The next shorter step that lands on the default times, or else has two digits."""
        if self.end:
            return self.end / (100 * math.ceil(self.end / (100 * dt) - 1e-9))
        unit = 10.0 ** (math.floor(math.log10(dt)) - 1)
        return float(f"{math.floor(dt / unit) * unit:.2g}")


def plan_family(
    systems: Sequence[System],
    method: str,
    end: float | None,
    outcomes: Sequence[Mapping[str, Expr]],
    sampler: Sampler,
    goal: Goal | None = None,
) -> Family:
    """Generates the programs, and finds the breakpoints of them all."""
    programs = [
        build_program(s, method, o, goal, tuple(sampler.sources)) for s, o in zip(systems, outcomes, strict=True)
    ]
    family = Family(systems, programs, np.zeros(0), end, bool(goal and goal.exits), sampler)
    span, breaks = end or family.first_step() * 2**14, []
    for system in systems:
        schedule = system.schedule()
        for name in sorted(schedule.names & sampler.sources.keys()):
            raise ModelError(f"sample of {name!r}: it sets a time or a delay, which all paths share. Use sweep.")
        breaks.append(schedule.times(system.constants, span, system.jumps()))
    return dataclasses.replace(family, breaks=distinct(np.concatenate(breaks), span))
