"""The work of a path, in nominal nanoseconds. It is counted and never timed, so that what follows from it repeats."""

import math
from dataclasses import dataclass

from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.jump_work import census, draws_of_network
from stochepi.montecarlo.program import Program
from stochepi.montecarlo.schemes.channels import forward_channels
from stochepi.native.network_inputs import reading_nanoseconds

# As measured, to within a half: the shares that a step takes of the most that its code and a network may take; and the
# nanoseconds of a normal number, of a reading of the policy or the past, and of a draw as `jump_work` counts them.
_OF_CODE, _OF_NETWORK = 0.06, 0.65
_NORMAL, _READING, DRAW_WORK = 1.5, 20, 5
_FINAL, _SAMPLED = 30, 300  # for each number that a path ends with, and for each that it draws from a sample


@dataclass(frozen=True)
class JumpWork:
    """That of a mean path of whole people."""

    exact: float  # infinite if exact jumps cannot take the model
    by_leaps: float


def step_work(program: Program) -> float:
    """That of one step."""
    system = program.system
    own = _OF_CODE * program.stepper.nanoseconds + _NORMAL * len(program.frame.normals)
    inputs = _READING * (len(system.lags) + len(system.lookups))
    return own + inputs + _OF_NETWORK * reading_nanoseconds(system, precise=False)


def work_beside_steps(program: Program) -> float:
    """That of starting a path and of taking in what it ends with."""
    return float(_FINAL * len(program.finals) + _SAMPLED * len(program.process.sampled))


def work_of_jumps(leaps: Experiment, dt: float, workers: int | None) -> JumpWork:
    """By exact jumps and by leaps of `dt`, for an experiment with one scenario."""
    (program,), counted = leaps.programs, census(leaps, dt, workers)
    draws_per_leap = max(len(forward_channels(program.process)), 1) + draws_of_network(program)
    steps = math.ceil(counted.by_unit_leaps / draws_per_leap / dt)
    return JumpWork(DRAW_WORK * max(counted.exact, 1), step_work(program) * steps)
