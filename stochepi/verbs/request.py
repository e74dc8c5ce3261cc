"""The arguments of `simulate` and `ensemble`, checked and turned into one source of paths per scenario."""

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
from stochepi.expressions.path_statistics import split_statistics
from stochepi.expressions.tree import Expr, names_in
from stochepi.expressions.variables import TIME, is_internal
from stochepi.model.model import Model, constant_name, equations_of, numbers_of, pinned
from stochepi.model.parse_model import check_delays
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.montecarlo.experiment import Experiment, plan_experiment
from stochepi.montecarlo.program import build_program
from stochepi.montecarlo.sampling import Distribution, Sampled, Sampler, sample_source
from stochepi.montecarlo.schemes import DEFAULT_SCHEME, SCHEMES
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.step_size import step_for_states
from stochepi.numerics.arrays import Array
from stochepi.system.system import System
from stochepi.verbs.ode_paths import OdePaths

ODE = "ode"  # the `method` that takes no scheme
_DEFAULT_TIMES = 101
_ROUNDING = 1e-12  # by which a last time, such as that of np.arange, may pass `t_end`

Sample = Mapping[str, Distribution | ArrayLike]


@dataclass(frozen=True)
class Request:
    """What to simulate."""

    model: Model
    end: float
    times: Array
    scheme: Scheme | None  # None integrates the ODE
    policy: PolicyLike
    outcomes: Mapping[str, str]
    sweep: Mapping[str, Array]
    sampler: Sampler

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

    def sources(
        self, dt: float | None, seed: int, workers: int | None
    ) -> tuple[Sequence[Simulator | OdePaths], float | None]:
        """One source per scenario, and the dt that they use."""
        if self.scheme is None:
            ode_paths = functools.partial(OdePaths, end=self.end, times=self.times, sampler=self.sampler, seed=seed)
            return [ode_paths(system, outcomes) for system, outcomes in self._scenarios()], None
        experiment = self.experiment(self.scheme)
        if not self.scheme.needs_dt:
            dt = None
        elif dt is None:
            # By one scheme and the states alone, so that neither times, paths nor outcomes change any path.
            pilot = experiment
            if self.outcomes or self.scheme is not DEFAULT_SCHEME:
                pilot = dataclasses.replace(self, outcomes={}).experiment(DEFAULT_SCHEME)
            dt = step_for_states(pilot, workers)
        return experiment.simulators(dt, self.times, seed), dt

    def experiment(self, scheme: Scheme) -> Experiment:
        """The scenarios as programs of a scheme."""
        programs = []
        for system, outcomes in self._scenarios():
            programs.append(build_program(system, scheme, outcomes, sampled=self.sampler.constants))
        return plan_experiment(programs, self.end, self.sampler)

    def _scenarios(self) -> Iterator[tuple[System, dict[str, Expr]]]:
        """The system and the outcomes for each combination of swept values."""
        for values in itertools.product(*self.sweep.values()):
            model = self.model.replace(**dict(zip(self.sweep, values, strict=True))) if values else self.model
            yield system_of(model, self.policy), _parse_outcomes(model, self.outcomes)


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
    scheme = _scheme(model, method, varied={*swept, *sampler.constants})
    written = checks.table(outcomes, "outcomes")
    _parse_outcomes(model, written)
    return Request(
        model, end, _times(times, end), scheme, policy=policy, outcomes=written, sweep=swept, sampler=sampler
    )


def is_random(model: Model, method: str | None) -> bool:
    """Whether the paths of a model differ from one another under a method."""
    scheme = SCHEMES.get(method or "")
    return model.has_noise or bool(scheme and scheme.counts_individuals)


def _scheme(model: Model, method: str | None, varied: set[str]) -> Scheme | None:
    if method is None:
        # Noise that is zero as the model stands may not be so at the values that are swept or sampled.
        noisy = model.has_noise or varied & names_in(equations_of(model).noise_coefficients)
        return DEFAULT_SCHEME if noisy else None
    scheme = SCHEMES.get(checks.known(method, [*SCHEMES, ODE], "method", "method"))
    if scheme is None and model.has_noise:
        raise ModelError(
            f'method="{ODE}": the model has noise. Use model.with_noise(None), or method="{DEFAULT_SCHEME.name}".'
        )
    return scheme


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
