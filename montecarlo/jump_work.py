"""The work that a path of a jump process takes, by exact jumps and by leaps. It is counted in draws of a leap."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import apply, total, weighted_sum
from stochepi.expressions.variables import internal
from stochepi.montecarlo.chunks import run_jobs
from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.jobs import PairedMeans, own_mean, series_number
from stochepi.montecarlo.program import Program, build_program
from stochepi.montecarlo.schemes import EXACT_JUMPS, LEAP
from stochepi.montecarlo.schemes.channels import forward_channels
from stochepi.montecarlo.schemes.gillespie import is_steady
from stochepi.montecarlo.schemes.interface import features_of
from stochepi.montecarlo.step_bias import PILOT_CHUNK, PILOT_PATHS, PILOT_SEED
from stochepi.montecarlo.step_size import MOST_SHRINKING, spread_over
from stochepi.montecarlo.stopping import RUNNING, Payoff
from stochepi.native.network_inputs import reading_nanoseconds
from stochepi.native.source import GROUP
from stochepi.system.model_size import has_many_states

_JUMPS = internal("jumps").name  # the outcome of the census
CENSUS_SCENARIOS = 256  # more than a pilot takes, since one scenario with an outbreak can hold nearly all the jumps
# As measured, a jump takes so many draws beside one for each flow, and so many more with a policy's table; and it
# takes so many times that if rates change between jumps.
_DRAWS_PER_JUMP, _DRAWS_PER_LOOKUP, _UNSTEADY = 7, 10, 12
_NANOSECONDS_PER_DRAW = 4  # by which the time of a policy's network is counted in draws
_LITTLE_WORK = 10_000  # a run of the default size then takes little longer than the pilot of its step would
_WORTH_OF_EXACTNESS = 2  # exact jumps are taken at up to this many times the work, since a pilot can err


@dataclass(frozen=True)
class Work:
    """That of a mean path."""

    exact: float  # infinite if exact jumps cannot take the model
    by_unit_leaps: float  # if they were of length 1

    def prefers_exact(self, dt: float) -> bool:
        """Whether exact jumps beat leaps of `dt`."""
        return self.exact <= max(_WORTH_OF_EXACTNESS * self.by_unit_leaps / dt, _LITTLE_WORK)


def census(experiment: Experiment, dt: float, workers: int | None) -> Work:
    """The work over an experiment's scenarios without their outcomes, from a run of coarse leaps that counts jumps."""
    programs = spread_over(experiment.programs, CENSUS_SCENARIOS)
    many_states = has_many_states(programs[0].system.equations)
    if many_states and (least := _least_work(experiment, dt)) and not least.prefers_exact(dt / MOST_SHRINKING):
        return least  # which spares building a second large program
    counting = dataclasses.replace(experiment, programs=[_counting_jumps(program) for program in programs])
    simulators = counting.simulators(dt, np.zeros(0), PILOT_SEED)
    if experiment.end is None:  # if paths never leave, a few show it soonest
        for simulator in simulators:
            simulator.run(0, GROUP)
    jobs = [PairedMeans([simulator]) for simulator in simulators]
    paths = 2 * GROUP if many_states else max(PILOT_PATHS // len(jobs), 2 * GROUP)
    answers = run_jobs(jobs, paths, PILOT_CHUNK, workers)
    exact, by_leaps = [], []
    for program, simulator, answer in zip(counting.programs, simulators, answers, strict=True):
        means, process = own_mean(answer, 0).mean, program.process
        duration = means[series_number(simulator, Payoff.DURATION)] if process.objective else experiment.end or 0.0
        by_leaps.append((max(len(forward_channels(process)), 1) + draws_of_network(program)) * duration)
        knots = np.count_nonzero(experiment.breaks < duration) if experiment.knotted else 0  # each costs as a jump does
        exact.append(_exact_work(program, jumps=means[series_number(simulator, _JUMPS)] + knots))
    return Work(exact=float(np.mean(exact)), by_unit_leaps=float(np.mean(by_leaps)))


def draws_of_network(program: Program) -> int:
    """The work of reading the policy's network in one leap; 0 if it has none."""
    return reading_nanoseconds(program.system, precise=False) // _NANOSECONDS_PER_DRAW


def _least_work(experiment: Experiment, dt: float) -> Work | None:
    """That if there were only the jumps which the net changes of the states need. None if paths may end early."""
    process, end = experiment.programs[0].process, experiment.end
    if not end or process.has_exits or not (channels := forward_channels(process)):
        return None
    counted = sorted(set(process.whole).intersection(process.states))
    few = dataclasses.replace(experiment, programs=[own.recording(counted) for own in spread_over(experiment.programs)])
    ends = (simulator.run(0, GROUP)[0] for simulator in few.simulators(dt, np.array([0, end]), PILOT_SEED))
    changes = np.mean([abs(last - first).sum() / GROUP for first, last in ends])
    jumps = float(changes) / max(sum(map(abs, channel.change.values())) for channel in channels)
    return Work(exact=_exact_work(experiment.programs[0], jumps), by_unit_leaps=len(channels) * end)


def _exact_work(program: Program, jumps: float) -> float:
    system, process = program.system, program.process
    if not EXACT_JUMPS.takes.issuperset(features_of(system)):
        return math.inf
    per_jump = _DRAWS_PER_JUMP + len(forward_channels(process)) + _DRAWS_PER_LOOKUP * len(system.lookups)
    per_jump += reading_nanoseconds(system, precise=True) // _NANOSECONDS_PER_DRAW
    return (jumps + len(system.knots)) * per_jump * (1 if is_steady(process) else _UNSTEADY)


def _counting_jumps(program: Program) -> Program:
    process, equations = program.process, program.system.equations
    rates = equations.propensities([apply("abs", rate) for rate in equations.rates])
    own = [rates[channel.number] for channel in forward_channels(process)]
    jumps = apply("integral", (weighted_sum([1] * len(own), own) if equations.is_large else total(own)) * RUNNING)
    return build_program(program.system, LEAP, {_JUMPS: jumps}, process.objective, process.sampled)
