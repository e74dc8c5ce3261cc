"""The warning that a diffusion is run on too few people, whose chance of dying out it gets wrong.

A few trial paths of the diffusion itself show whether a compartment that matters comes near zero.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from stochepi.errors import ModelError, warn
from stochepi.expressions.tree import names_in
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.experiment import Experiment, first_leap, plan_experiment
from stochepi.montecarlo.program import Program, build_program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.schemes import EULER
from stochepi.montecarlo.step_bias import PILOT_SEED
from stochepi.montecarlo.step_size import spread_over
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.infection import infected_classes
from stochepi.system.model_size import has_many_states
from stochepi.system.whole_people import is_jump_process, obstacle_to_jumps

_FEW = 5  # an outbreak from more, with a reproduction number of 2, dies out under 3 % of the time
_GROWN = 4 * _FEW  # an outbreak that gets from few to so many was decided while it was small
_LARGE = 1000  # the last few cases of a larger outbreak are under 1 % of it
_PATHS, _OFTEN = 64, 0.1  # a smaller share of trial paths than this is no reason to warn
_PATHS_OF_MANY = 32  # for a model with many states
_COUNTLESS = 1e30  # more people than this are recorded as so many, which a short float can hold
_MOST_NAMED = 6  # terms of a total, in a warning
_TIMES = 60  # at which trial paths are seen: so many evenly spaced, and so many a fixed ratio apart
_FILLING_LEAPS = 2  # a compartment that starts empty, and has filled after so many first leaps, was never small
_MOST_LEAPS = 4096  # trial paths with no end are followed for so many first leaps
_STEPS_PER_LEAP = 8  # of trial paths, unless the run itself takes fewer: they need only show how low counts go


def warn_if_few_people(problem: Problem, policy: PolicyLike) -> None:
    """Warns if a problem is solved as a diffusion of people, and under this policy they are too few for that."""
    equations, objective = equations_of(problem.model), objective_of(problem)
    if equations.demographic and equations.has_noise and not is_jump_process(equations):
        program = build_program(system_of(problem.model, policy), EULER, {}, objective)
        experiment = plan_experiment([program], objective.span, Sampler(_PATHS))
        warn_if_few_in(experiment)


def warn_if_few_in(experiment: Experiment, dt: float = 0.0, timed: Collection[str] = ()) -> None:
    """The same for Euler steps of `dt`. `timed` are the states whose first times are asked for."""
    equations = experiment.programs[0].system.equations
    if not equations.demographic or (equations.whole_people and obstacle_to_jumps(equations)):
        return  # with an obstacle, the user has been told already
    for program in spread_over(experiment.programs):
        with contextlib.suppress(ModelError):  # if the model fails, the run itself says how
            paths = _trial_paths(experiment, program, dt)
            if small := list(_too_few(equations, paths, {*timed, *_ended_by(program)})):
                others = f" (and {len(small) - 1:,} more like it)" if len(small) > 1 and equations.is_large else ""
                warn(
                    f"{_as_sum(equations, small[0])}{others} comes down to fewer than {_FEW} people, where the "
                    f"diffusion misjudges whether and when they die out. {_way_out(equations)}"
                )
                return


def _as_sum(equations: Equations, names: tuple[str, ...]) -> str:
    """The total of some compartments, as a user would write it."""
    terms = dict(zip(names, names, strict=True))
    for family in equations.families.values():
        if 1 < family.size <= len(names) and all(entry in terms for entry in family.entries):
            terms |= dict.fromkeys(family.entries, f"sum({family.name})")
    shown = list(dict.fromkeys(terms.values()))
    if equations.is_large and len(shown) > _MOST_NAMED:
        shown = [*shown[: _MOST_NAMED - 2], "...", shown[-1]]
    return " + ".join(shown)


def _way_out(equations: Equations) -> str:
    if equations.whole_people:
        return 'For whole people, leave out method, or use method="leap".'
    obstacle = obstacle_to_jumps(equations)
    return 'For whole people, use noise="demographic"' + (f"; but {obstacle}" if obstacle else ".")


def _ended_by(program: Program) -> list[str]:
    """The states that end the process when few are left."""
    objective, equations = program.process.objective, program.system.equations
    exits = objective.exits if objective else ()
    return [edge.state for edge in exits if not edge.high and equations.value(edge.position) < _FEW]


def _trial_paths(experiment: Experiment, program: Program, dt: float) -> dict[str, Array]:
    """The compartments that are followed, over (time, path)."""
    equations, leap = program.system.equations, first_leap([program.system], experiment.end)
    end, dt = experiment.end or _MOST_LEAPS * leap, max(dt, leap / _STEPS_PER_LEAP)
    times = np.unique([np.linspace(end / _TIMES, end, _TIMES), np.geomspace(_FILLING_LEAPS * leap, end, _TIMES)])
    followed = set(program.process.states) - equations.signed
    names = [name for name in equations.counted if name in followed]
    recording = program.recording(names)
    (simulator,) = dataclasses.replace(experiment, programs=[recording], end=end).simulators(dt, times, PILOT_SEED)
    count = _PATHS_OF_MANY if has_many_states(equations) else _PATHS
    records = np.empty((len(times), len(names), count), np.float32)  # which spares memory, and tells few from many
    at_once = 1 if has_many_states(equations) else len(times)
    for start, piece in zip(range(0, len(times), at_once), simulator.stream(0, count, at_once), strict=False):
        records[start : start + at_once] = np.minimum(piece, _COUNTLESS).reshape(at_once, len(names), count)
    return dict(zip(names, records.transpose(1, 0, 2), strict=True))


def _too_few(equations: Equations, paths: Mapping[str, Array], timed: Collection[str]) -> Iterator[tuple[str, ...]]:
    """Each infected class, and each other compartment that a rate reads, that is small when it matters.

    That is: if it is always small; if an outbreak grows from few cases, or dies down and was never large; or if the
    time at which few are left is asked for.
    """
    order, read = {name: k for k, name in enumerate(paths)}, names_in(equations.rates)
    classes = [
        sorted(filter(order.__contains__, members), key=order.__getitem__) for members in infected_classes(equations)
    ]
    in_classes = set[str]().union(*classes)
    lone = [[name] for name in paths if name in read and name not in in_classes]
    for names in dict.fromkeys(map(tuple, filter(None, classes + lone))):
        people, infected = functools.reduce(np.add, (paths[name] for name in names)), names[0] in in_classes
        most = np.maximum(people.max(axis=0), sum(equations.start[name] for name in names))
        misleads = (most > 0) & (most < _FEW)
        if infected:
            most_to_come = np.maximum.accumulate(people[::-1])[::-1]
            misleads |= ((people > 0) & (people < _FEW) & (most_to_come > _GROWN)).any(axis=0)
            misleads |= (most > 0) & (most < _LARGE) & (people[-1] < _FEW)
        if any(name in timed for name in names):
            misleads |= (most > 0) & (people[-1] < _FEW)
        if misleads.mean() >= _OFTEN:
            yield names
