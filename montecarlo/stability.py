"""The warning that a step is too long to be stable.

Near a path, a small disturbance is a sum of modes that grow as exp(rate*t), where the rates are the eigenvalues of the
drift's Jacobian. A scheme multiplies each by its `amplification` instead. The step is unstable if that makes a mode
grow which should not. The Jacobian is taken along a few trial paths, since a model can turn fast long after its start.
Of a model with many states, only the outer eigenvalues are found.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stochepi.errors import ModelError, warn
from stochepi.expressions.clock import Clock
from stochepi.expressions.tree import Point, evaluate_all
from stochepi.expressions.variables import PHASE, TIME
from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.program import Program, build_program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.schemes import EULER
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.stopping import EXIT
from stochepi.montecarlo.timeline import KIND, STEPS, WIDTH
from stochepi.numerics.arrays import Array
from stochepi.numerics.spectra import outer_modes, spectral_radii
from stochepi.system.model_size import has_many_states
from stochepi.system.slopes import slopes_of

_PATHS = 4  # the drift matters here, and few paths show it; those with the extremes of each sample are added
_DRAWS = 1024  # among which those extremes are sought
_EVEN_TIMES, _EARLY_TIMES, _BREAKPOINTS = 64, 16, 32  # at which trial paths are seen
# One step can throw a path to zero for good. So where a state is seen to jump by _SUDDEN of its range, the paths are
# run again and seen at _CLOSER_TIMES within each of the _JUMPS largest jumps.
_SUDDEN, _CLOSER_TIMES, _JUMPS, _MOST_LOOKS = 0.75, 32, 3, 3
_OPEN_ENDED_STEPS = 1024  # for which paths with no end are followed; steps that are unstable are long
_SHORTENING = 4  # of trial paths that fail
_ALL_SCENARIOS = 8  # of more than this, only those with the extremes of some constant are tried
# Slopes are taken over this share of a state's range. A rate that is steep only over less, as it is at a threshold or
# in the last of a compartment, throws the path about by too little to matter.
_NUDGE = 0.05
_STILL = 1e-9  # a state that moves by less than this share of its size has only been rounded
_INTO_STEP = 1e-3  # so that a schedule is read on the later side of its breakpoint
_POINTS = 12  # eigenvalues are slow to find: so many points of the steepest are tried, and so many spread over the run
_VALUES_AT_ONCE = 2**14  # in each term of the drift, while Jacobians are written out
# With many states: the most trial paths, the points at which slopes are taken, and the rounds of the power method that
# tell the steepest of those.
_MOST_PATHS, _SPARSE_POINTS, _ROUNDS = 32, 128, 8
_DOUBLING = math.log(2)  # false growth over a whole run that is too much, even if each step adds little


class _Instability(NamedTuple):
    time: float
    state: str
    rate: complex


class _Spectra(NamedTuple):
    """The eigenvalues at the steepest points of some paths, and then at _POINTS that are spread over the run."""

    times: Array
    rates: Array  # over (point, mode)
    state_of: Callable[[int, int], int]  # the one that takes most part in a mode at a point


def warn_if_unstable(experiment: Experiment, dt: float, seed: int) -> None:
    """Warns once if steps of `dt` are unstable in any scenario."""
    equations = experiment.programs[0].system.equations
    sampler = _extreme_draws(experiment.sampler, seed, _MOST_PATHS if has_many_states(equations) else None)
    for program in _extreme_scenarios(experiment.programs):
        trial = dataclasses.replace(experiment, programs=[_for_trials(program)], sampler=sampler)
        with np.errstate(all="ignore"):
            found = next(_instabilities(trial, program.scheme, dt, seed), None)
        if found:
            warn(_in_words(found, program.scheme, dt, equations.clock))
            return


def _in_words(found: _Instability, scheme: Scheme, dt: float, clock: Clock) -> str:
    # Leaps never overdraw a compartment. Past the same limit, they keep people in it over twice as long as they should.
    fault = "far too long" if scheme.counts_individuals else "unstable"
    motion = "oscillates" if abs(found.rate.imag) > abs(found.rate.real) else "changes"
    return (
        f'dt = {dt:g} is {fault} for method="{scheme.name}": near {clock.shown(found.time, 3)}, {found.state!r} '
        f"{motion} at a rate of {abs(found.rate):.3g}, which such steps cannot follow. "
        "Leave dt out, or make it much smaller."
    )


def _for_trials(program: Program) -> Program:
    """Euler's steps serve every diffusion. They are quick, and cannot come to rest on a false equilibrium."""
    if program.scheme is EULER or program.scheme.counts_individuals:
        return program
    return build_program(program.system, EULER, {}, program.process.objective, program.process.sampled)


def _extreme_scenarios(programs: Sequence[Program]) -> list[Program]:
    if len(programs) <= _ALL_SCENARIOS:
        return list(programs)
    chosen = {0, len(programs) - 1}
    for name in programs[0].system.constants:
        values = [program.system.constants.get(name, 0.0) for program in programs]
        chosen |= {values.index(min(values)), values.index(max(values))}
    return [programs[k] for k in sorted(chosen)]


def _extreme_draws(sampler: Sampler, seed: int, most: int | None) -> Sampler:
    """A sampler of the trial paths, with at `most` so many."""
    count = min(sampler.paths, _DRAWS)
    drawn = (sampler if sampler.paths == count else sampler.shuffled).draw(seed, 0, count)
    extremes = [int(pick(values)) for values in drawn.values() for pick in (np.argmin, np.argmax)]
    rows = [*range(min(count, _PATHS)), *extremes][:most]
    entries = (dataclasses.replace(entry, source=drawn[entry.constant][rows]) for entry in sampler.sampled)
    return Sampler(len(rows), tuple(entries))


def _instabilities(trial: Experiment, scheme: Scheme, dt: float, seed: int) -> Iterator[_Instability]:
    """The worst place where one step overshoots; and then a slow oscillation that the steps keep feeding."""
    (program,), end = trial.programs, trial.end or _OPEN_ENDED_STEPS * dt
    while True:
        try:
            rows, step = _trial_paths(dataclasses.replace(trial, end=end), dt, seed)
            break
        except ModelError:  # an unstable step can overflow, and then the paths' beginning shows why
            if (end := end / _SHORTENING) < dt:
                return  # the run itself will say how it fails
    running = (rows[EXIT.name] == 0) & (rows[TIME.name] < end)
    find = _outer_spectra if has_many_states(program.system.equations) else _whole_spectra
    if not running.any() or not (spectra := find(program, rows, running)):
        return
    times, rates, state_of = spectra
    # Over (point, mode): the logarithm of the growth in one step that the scheme adds.
    added = np.log(abs(scheme.amplification(step * rates))) - np.maximum(step * rates.real, 0)

    def worst(growth: Array) -> _Instability:
        point, mode = divmod(int(np.argmax(growth)), growth.shape[1])
        return _Instability(times[point], program.process.states[state_of(point, mode)], rates[point, mode])

    if (overshoot := np.where(abs(step * rates) > 1, added, 0)).max() > 0:
        yield worst(overshoot)
    typical = np.median(added[-_POINTS:].max(axis=1))
    if not scheme.counts_individuals and typical * rows[TIME.name][running][-1] / step > _DOUBLING:
        yield worst(added)


def _whole_spectra(program: Program, rows: Mapping[str, Array], running: Array) -> _Spectra | None:
    """From Jacobians that are written out. None if they are zero."""
    jacobians, times = _jacobians(program, rows, running), rows[TIME.name][running]
    if not jacobians.any():
        return None
    points = _chosen_points(np.einsum("pij,pji->p", abs(jacobians), abs(jacobians)), times)
    rates = np.linalg.eigvals(jacobians[points]).astype(complex)

    def state_of(point: int, mode: int) -> int:
        vectors = np.linalg.svd(jacobians[points[point]] - rates[point, mode] * np.eye(rates.shape[1]))
        return int(np.argmax(abs(vectors.U[:, -1] * vectors.Vh[-1])))  # the product of left and right has no units

    return _Spectra(times[points], rates, state_of)


def _outer_spectra(program: Program, rows: Mapping[str, Array], running: Array) -> _Spectra | None:
    """From sparse Jacobians, on one path at each of some times. States are measured in their nudges."""
    system, states = program.system, program.process.states
    if not states:
        return None
    moments = np.flatnonzero(running.any(axis=1))
    moments = moments[np.unique(np.linspace(0, len(moments) - 1, _SPARSE_POINTS).round().astype(int))]
    paths = [(own := np.flatnonzero(running[moment]))[k % len(own)] for k, moment in enumerate(moments)]
    point: Point = {**system.constants, **{name: row[moments, paths] for name, row in rows.items()}}
    nudges, times = _nudges(program, rows)[:, moments, paths], rows[TIME.name][moments, 0]
    drifts = [([1.0], [system.close(system.equations.velocity[name])]) for name in states]
    slopes = slopes_of(drifts, point, dict(zip(states, nudges, strict=True)), together=True)
    points = _chosen_points(spectral_radii(slopes.times, nudges.shape, _ROUNDS), times)
    slopes, units = slopes.at(points), abs(nudges[:, points])
    per_unit = np.where(units > 0, 1 / units, 0)
    modes = outer_modes(lambda changes: slopes.times(changes * units) * per_unit, units.shape)
    return _Spectra(times[points], modes.rates, lambda point, mode: int(np.argmax(abs(modes.vector(point, mode)))))


def _chosen_points(steepness: Array, times: Array) -> Array:
    spread = np.searchsorted(times, np.linspace(0, times[-1], _POINTS, endpoint=False))
    return np.concatenate([np.argsort(-steepness, kind="stable")[:_POINTS], spread])


def _trial_paths(trial: Experiment, dt: float, seed: int) -> tuple[dict[str, Array], float]:
    """All that the drift reads and that varies, over (time, path); and the longest step that was taken."""
    (program,), end = trial.programs, trial.end or 0.0
    names = [*program.process.states, *program.system.inputs, *program.process.sampled, EXIT.name]
    trial = dataclasses.replace(trial, programs=[program.recording(names)])
    breaks = trial.breaks[trial.breaks < end]
    times = np.append(breaks[:: len(breaks) // _BREAKPOINTS + 1], end)
    more = np.append(np.linspace(0, end, _EVEN_TIMES), np.geomspace(min(dt, end), end, _EARLY_TIMES))
    for _ in range(_MOST_LOOKS):
        times = np.union1d(times, np.minimum(np.rint(more / dt) * dt, end))
        (simulator,) = trial.simulators(dt, times, seed)
        records, _ = simulator.run(0, trial.sampler.paths)
        if not len(more := _within_jumps(times, records[:, : len(program.process.states)], dt)):
            break
    step = float(simulator.operations[simulator.operations[:, KIND] == STEPS, WIDTH].max())
    rows = dict(zip(names, records.transpose(1, 0, 2), strict=True))
    clock = np.broadcast_to(times[:, None], rows[EXIT.name].shape)
    return rows | {TIME.name: clock, PHASE.name: clock + _INTO_STEP * step}, step


def _within_jumps(times: Array, states: Array, dt: float) -> Array:
    """Further times at which to see paths, from their `states` over (time, state, path)."""
    jumps = np.nan_to_num(abs(np.diff(states, axis=0)) / np.ptp(states, axis=0)).max(axis=(1, 2), initial=0)
    jumps[np.rint(np.diff(times) / dt) < 2] = 0  # there is no step between these
    largest = np.argsort(-jumps, kind="stable")[:_JUMPS]
    largest = largest[jumps[largest] > _SUDDEN]
    return np.linspace(times[largest], times[largest + 1], _CLOSER_TIMES).ravel()


def _nudges(program: Program, rows: Mapping[str, Array]) -> Array:
    """Over (state, time, path). A state that cannot go wrong has none, and so has no slopes."""
    states, whole = program.process.states, set(program.process.whole)
    x = np.array([rows[name] for name in states])
    low, high = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
    moves = high - low > _STILL * abs(high)
    # Leaps of any length drain a compartment exactly, if nobody enters it.
    counted = np.array([name in whole for name in states])
    moves[counted] &= (np.diff(x[counted], axis=1) > 0).any(axis=1, keepdims=True)
    return np.asarray(_NUDGE * (high - low) * moves * np.where(x < (low + high) / 2, 1, -1))


def _jacobians(program: Program, rows: Mapping[str, Array], running: Array) -> Array:
    """Over (point at which a path is `running`, state that changes, state that is nudged)."""
    system, states = program.system, program.process.states
    nudges, points = _nudges(program, rows)[:, running], {name: row[running] for name, row in rows.items()}
    trees = [system.close(system.equations.velocity[name]) for name in states]
    jacobians, width = np.empty((nudges.shape[1], len(states), len(states))), _VALUES_AT_ONCE // (len(states) + 1)
    for start in range(0, len(jacobians), width):
        some = slice(start, start + width)
        own = {name: row[some] for name, row in points.items()}
        # Over (state, variant, point): the paths themselves, and then with each state nudged in turn.
        in_turn = np.eye(len(states), len(states) + 1, 1)[:, :, None] * nudges[:, None, some]
        variants = np.array([own[name] for name in states])[:, None] + in_turn
        point = {**system.constants, **own, **dict(zip(states, variants, strict=True))}
        drift = np.array([value + 0 * variants[0] for value in evaluate_all(trees, point)])
        slopes = (drift[:, 1:] - drift[:, :1]) / nudges[:, some]
        jacobians[some] = np.nan_to_num(slopes, posinf=0, neginf=0).transpose(2, 0, 1)
    return jacobians
