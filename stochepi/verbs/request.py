"""The arguments of `simulate` and `ensemble`, checked and turned into one source of paths per scenario."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.path_statistics import FirstTime, split_statistics
from stochepi.expressions.tree import Expr, names_in
from stochepi.expressions.variables import TIME, is_internal
from stochepi.model.model import Model, constant_name, equations_of, numbers_of, pinned
from stochepi.model.parse_model import check_delays
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.montecarlo.experiment import Experiment, plan_experiment
from stochepi.montecarlo.jump_pilot import leap_for_states
from stochepi.montecarlo.jump_work import CENSUS_SCENARIOS
from stochepi.montecarlo.negative_rates import flows_to_watch
from stochepi.montecarlo.program import build_program
from stochepi.montecarlo.sampling import Distribution, Sampled, Sampler, sample_source
from stochepi.montecarlo.schemes import EULER, EXACT_JUMPS, LEAP, SCHEMES
from stochepi.montecarlo.schemes.interface import Scheme, features_of
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.stability import warn_if_unstable
from stochepi.montecarlo.step_size import spread_over, step_for_states
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.system import System
from stochepi.verbs.arguments import ChosenStep
from stochepi.verbs.few_people import warn_if_few_in
from stochepi.verbs.ode_paths import OdePaths
from stochepi.verbs.scheme_choice import ODE, check_method, choose_scheme

_EXTREME_SHARES = (0.001, 0.999)  # the draws at which a sample is checked for what it does to the model
_DEFAULT_TIMES = 101
_ROUNDING = 1e-12  # by which a last time, such as that of np.arange, may pass `t_end`

Sample = Mapping[str, Distribution | ArrayLike]


@dataclass(frozen=True)
class Run:
    """One source of paths per scenario, and how they move."""

    sources: Sequence[Simulator | OdePaths]
    method: str
    dt: float | None

    @property
    def pilots(self) -> list[Simulator | OdePaths]:
        """The sources with samples drawn at random, so that their first paths are typical of all."""
        pilots: list[Simulator | OdePaths] = []
        for source in self.sources:
            if isinstance(source, Simulator):
                pilots.append(dataclasses.replace(source, sampler=source.sampler.shuffled))
            else:
                pilots.append(pilot := copy.copy(source))
                pilot.sampler = source.sampler.shuffled
        return pilots


@dataclass(frozen=True)
class Request:
    """What to simulate."""

    model: Model
    end: float
    times: Array
    method: str | None
    policy: PolicyLike
    outcomes: Mapping[str, str]
    sweep: Mapping[str, Array]
    sampler: Sampler
    former: bool = False  # whether to plan the run as the versions did that wrote checkpoints of format 1

    @property
    def paths_differ(self) -> bool:
        """Whether anything in a path is left to chance."""
        return self.scheme is not None or bool(self.sampler.sampled)

    @property
    def outcome_trees(self) -> dict[str, Expr]:
        """The outcomes, parsed."""
        return _parse_outcomes(self.model, self.outcomes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each swept dimension."""
        return tuple(map(len, self.sweep.values()))

    def refuse_beyond_memory(self, per_series: int, what: str, advice: str) -> None:
        """Refuses a result with this many numbers per variable, time and scenario, if it is too large."""
        series = len(self.times) * len(equations_of(self.model).variables) + len(self.outcomes)
        size = np.dtype(float).itemsize * per_series * series * math.prod(self.shape)
        if size > limits.RESULT_BYTES:
            raise ModelError(
                f"{what} at {len(self.times):,} times would take {size / 1e9:,.1f} GB, over the limit of "
                f"{limits.RESULT_BYTES / 1e9:g} GB. {advice}"
            )

    @functools.cached_property
    def scheme(self) -> Scheme | None:
        """That of `method`, or the default; None integrates the ODE."""
        equations = equations_of(self.model)
        # Noise that is zero as the model stands may not be so at the values that are swept or sampled.
        varied = {*self.sweep, *self.sampler.constants} & names_in(equations.noise_coefficients)
        if self.method == ODE or not (self.method or equations.has_noise or varied):
            return None
        return choose_scheme(self.method, equations, self._variants())

    def run(self, dt: float | None, seed: int, workers: int | None) -> Run:
        """The sources of paths. A missing dt follows the states and the outcomes, and no `times` or `paths` move it."""
        scheme = self.scheme
        if scheme is None:
            ode_paths = functools.partial(OdePaths, end=self.end, times=self.times, sampler=self.sampler, seed=seed)
            return Run([ode_paths(*scenario) for scenario in self.scenarios()], ODE, None)
        stated = dt is not None
        if not stated and scheme is LEAP:
            pilot = self._pilot(LEAP, spread_over(self._models, CENSUS_SCENARIOS))
            first = self._experiment(LEAP, self.outcomes, self._models[:1]).systems[0]  # an outcome may have a delay
            dt = leap_for_states(pilot, EXACT_JUMPS.takes.issuperset(features_of(first)), not self.former, workers)
            if dt is None:
                return Run(self.experiment(EXACT_JUMPS).simulators(None, self.times, seed), LEAP.name, ChosenStep(0))
        experiment = self.experiment(scheme)
        if not scheme.needs_dt:
            dt = None
        elif dt is None:  # all schemes of a diffusion take the same steps
            pilot = self._pilot(EULER, self._models, ready=experiment)
            dt = step_for_states(pilot, not self.former, workers)
        elif stated:
            warn_if_unstable(experiment, dt, seed)
        return Run(experiment.simulators(dt, self.times, seed), scheme.name, dt)

    def _pilot(self, scheme: Scheme, models: Sequence[Model], ready: Experiment | None = None) -> Experiment:
        """The experiment on which a step is chosen. One that is `ready` is used if it has that scheme."""
        if self.former:
            return self._experiment(scheme, {}, models)
        if ready is None or ready.programs[0].scheme is not scheme:
            ready = self._experiment(scheme, self.outcomes, models)
        return dataclasses.replace(ready, sampler=self.sampler.shuffled)

    def warn_if_few_people(self, run: Run) -> None:
        """Warns if the run was of a diffusion of people, and they were too few for that."""
        if run.dt and self.scheme and not self.scheme.counts_individuals and equations_of(self.model).demographic:
            statistics, _ = split_statistics(self.outcome_trees.values())
            timed = names_in(statistic.operand for statistic in statistics if isinstance(statistic, FirstTime))
            warn_if_few_in(self._experiment(EULER, {}, spread_over(self._models)), run.dt, timed)

    def scenarios(self) -> Iterator[tuple[System, dict[str, Expr]]]:
        """The system and the outcomes at each combination of swept values."""
        return self._scenarios(self.outcomes, self._models)

    def experiment(self, scheme: Scheme) -> Experiment:
        """The scenarios as programs of a scheme."""
        return self._experiment(scheme, self.outcomes, self._models)

    def _experiment(self, scheme: Scheme, outcomes: Mapping[str, str], models: Sequence[Model]) -> Experiment:
        sampled, scenarios = self.sampler.ranges, list(self._scenarios(outcomes, models))
        watched = [] if self.former else flows_to_watch([system for system, _ in scenarios], scheme, sampled)
        programs = [build_program(system, scheme, trees, None, sampled, watched) for system, trees in scenarios]
        return plan_experiment(programs, self.end, self.sampler)

    def _scenarios(
        self, outcomes: Mapping[str, str], models: Sequence[Model]
    ) -> Iterator[tuple[System, dict[str, Expr]]]:
        for model in models:
            yield system_of(model, self.policy), _parse_outcomes(model, outcomes)

    @functools.cached_property
    def _models(self) -> list[Model]:
        """The model at each combination of swept values."""
        combinations = [
            dict(zip(self.sweep, values, strict=True)) for values in itertools.product(*self.sweep.values())
        ]
        return [self.model.replace(**values) if values else self.model for values in combinations]

    def _variants(self) -> Iterator[Equations]:
        """The scenarios with each sample at its median; then the first and the last with each at its extremes."""
        medians = {entry.name: float(entry.quantiles(0.5)) for entry in self.sampler.sampled}
        changes = [(model, medians) for model in self._models]
        for entry, model in itertools.product(self.sampler.sampled, (self._models[0], self._models[-1])):
            changes += [(model, medians | {entry.name: value}) for value in entry.quantiles(_EXTREME_SHARES).tolist()]
        for model, values in changes:
            with contextlib.suppress(ModelError):  # the run refuses such a draw, if it makes one
                equations = equations_of(model.replace(**values) if values else model)
                # A low draw of a head count does not make a model one of shares.
                if values is medians or sum(abs(equations.start[name]) for name in equations.counted) > 1:
                    yield equations


def make_request(
    model: Model,
    t_end: float,
    *,
    paths: int,
    policy: PolicyLike,
    times: ArrayLike | None,
    method: str | None,
    outcomes: Mapping[str, str] | None,
    sweep: Mapping[str, ArrayLike] | None = None,
    sample: Sample | None = None,
) -> Request:
    """Checks the arguments."""
    end = checks.positive(t_end, "t_end")
    swept = _swept(model, sweep)
    sampler = Sampler(paths, _sampled(model, sample, swept))
    if sample:
        model = pinned(model, sample)
    method = check_method(method, equations_of(model))
    written = checks.table(outcomes, "outcomes")
    _parse_outcomes(model, written)
    return Request(
        model, end, _times(times, end), method, policy=policy, outcomes=written, sweep=swept, sampler=sampler
    )


def is_random(model: Model, method: str | None) -> bool:
    """Whether the paths of a model differ from one another under a method."""
    scheme = SCHEMES.get(method or "")
    return model.has_noise or bool(scheme and scheme.counts_individuals)


def _swept(model: Model, sweep: Mapping[str, ArrayLike] | None) -> dict[str, Array]:
    swept = {}
    for name, values in checks.table(sweep, "sweep").items():
        checks.known(name, numbers_of(model), "sweep", "parameter or state")
        swept[name] = _numbers(values, f"sweep of {name!r}")
    if math.prod(map(len, swept.values())) > limits.SCENARIOS:
        raise ModelError(f"sweep: over the limit of {limits.SCENARIOS:,} scenarios. Use fewer values, or sample.")
    return swept


def _sampled(model: Model, sample: Sample | None, swept: Collection[str]) -> tuple[Sampled, ...]:
    sampled = []
    for name, source in checks.table(sample, "sample").items():
        checks.known(name, numbers_of(model), "sample", "parameter or state")
        if name in swept:
            raise ModelError(f"sample of {name!r}: it is swept too. Choose one of the two.")
        sampled.append(Sampled(name, constant_name(model, name), sample_source(source, f"sample of {name!r}")))
    return tuple(sampled)


def _numbers(values: ArrayLike, place: str) -> Array:
    try:
        array = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ModelError(f"{place}: expected a list of finite numbers, got {checks.shorten(repr(values))}.")
    return array


def _times(times: ArrayLike | None, end: float) -> Array:
    if times is None:
        return np.linspace(0, end, _DEFAULT_TIMES)
    moments = _numbers(times, "times")
    if moments[0] < 0 or moments[-1] > end * (1 + _ROUNDING) or (np.diff(moments) <= 0).any():
        raise ModelError(f"times: they must rise, from 0 or later to t_end = {end:g} or earlier.")
    return np.minimum(moments, end)


def _parse_outcomes(model: Model, written: Mapping[str, str]) -> dict[str, Expr]:
    equations, outcomes = equations_of(model), {}
    scope = equations.scope
    for name, source in written.items():
        place = f"outcome {name!r}"
        if name in [*scope.meanings, "time", "path", "statistic"] or is_internal(name):
            raise ModelError(f"{place}: that name is taken by the model or the result. Choose another.")
        outcomes[name] = scope.parse(source, place, ("peak", "final", "integral", "first_time"))
        check_delays(equations, [(place, outcomes[name])])
        _, (outside,) = split_statistics([outcomes[name]])
        allowed = "it inside peak(), final(), integral() or first_time()"
        scope.forbid(outside, scope.varying | TIME.names, place, allowed)
    return outcomes
