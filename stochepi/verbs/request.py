"""The arguments of `simulate` and `ensemble`, checked and turned into one source of paths per scenario."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.tree import TIME, Expr, names_in
from stochepi.model.model import Model
from stochepi.montecarlo.experiment import Family, plan_family
from stochepi.montecarlo.jobs import Source
from stochepi.montecarlo.program import SCHEMES
from stochepi.montecarlo.sampling import Sampler, sample_source
from stochepi.numerics.arrays import Array
from stochepi.system.equations import start_name
from stochepi.system.system import PolicyLike, System, split_aggregates
from stochepi.verbs.ode_paths import DeterministicPaths

_MOST_SCENARIOS = 100_000


@dataclass(frozen=True)
class Request:
    """What to simulate."""

    model: Model
    end: float
    times: Array
    method: str  # or "ode"
    policy: PolicyLike
    outcomes: Mapping[str, Any]
    sweep: Mapping[str, Array]
    sampler: Sampler

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each swept dimension."""
        return tuple(map(len, self.sweep.values()))

    @property
    def variables(self) -> list[str]:
        """What is recorded over time."""
        return [*self.model.states, *self.model.controls, *self.model.observables]

    def refuse_beyond_memory(self, per_series: int, what: str, advice: str) -> None:
        """Refuses a result with this many numbers per variable, time and scenario, if it is too large."""
        size = 8 * per_series * (len(self.times) * len(self.variables) + len(self.outcomes)) * math.prod(self.shape)
        if size > limits.RESULT_BYTES:
            raise ModelError(
                f"{what} at {len(self.times):,} times would take {size / 1e9:,.1f} GB, over the limit of "
                f"{limits.RESULT_BYTES / 1e9:g} GB. {advice}"
            )

    def scenarios(self) -> tuple[list[System], list[dict[str, Expr]]]:
        """Each swept scenario's system and outcomes."""
        cells = itertools.product(*self.sweep.values())
        models = [
            self.model.replace(**dict(zip(self.sweep, cell, strict=True))) if cell else self.model for cell in cells
        ]
        return [System(model, self.policy) for model in models], [_outcomes(model, self.outcomes) for model in models]

    def family(self) -> Family:
        """The scenarios as programs for the stepping kernels."""
        systems, outcomes = self.scenarios()
        return plan_family(systems, self.method, self.end, outcomes, self.sampler)

    def sources(self, dt: float | None, seed: int, workers: int | None) -> tuple[Sequence[Source], float | None]:
        """One source per scenario, and the dt that they use."""
        if self.method == "ode":
            pairs = zip(*self.scenarios(), strict=True)
            return [DeterministicPaths(s, self.end, self.times, o, self.sampler, seed) for s, o in pairs], None
        family = self.family()
        if self.method == "gillespie":
            return family.studies(self.end, self.times, seed), None
        if dt is None:
            # By Euler and the states alone, so that neither times, paths nor outcomes change any path.
            systems = self.scenarios()[0] if self.outcomes or self.method != "euler" else None
            pilot = plan_family(systems, "euler", self.end, [{}] * len(systems), self.sampler) if systems else family
            dt = pilot.choose_step(workers)
        return family.studies(dt, self.times, seed), dt


def make_request(
    model: Model,
    t_end: Any,
    paths: int,
    policy: PolicyLike,
    times: Any,
    method: Any,
    outcomes: Any,
    sweep: Any,
    sample: Any,
) -> Request:
    """Checks the arguments."""
    end = checks.positive(t_end, "t_end")
    names = [*model.parameters, *model.states]
    swept = {
        checks.known(k, names, "sweep", "parameter or state"): _numbers(v, f"sweep of {k!r}")
        for k, v in checks.table(sweep, "sweep").items()
    }
    if math.prod(map(len, swept.values())) > _MOST_SCENARIOS:
        raise ModelError(f"sweep: over the limit of {_MOST_SCENARIOS:,} scenarios. Use fewer values, or sample.")
    sources = {}
    for name, source in checks.table(sample, "sample").items():
        checks.known(name, names, "sample", "parameter or state")
        if name in swept:
            raise ModelError(f"sample of {name!r}: it is swept too. Choose one of the two.")
        sources[start_name(name) if name in model.states else name] = sample_source(source, f"sample of {name!r}")
    if sample:
        model = model._pinned(sample)
    if method is None:
        varied = {*swept, *sources} & names_in(g for column in model._equations.diffusion for g in column.values())
        method = "euler" if model.has_noise or varied else "ode"
    checks.known(method, [*SCHEMES, "ode"], "method", "method")
    if method == "ode" and model.has_noise:
        raise ModelError('method="ode": the model has noise. Use model.with_noise(None), or method="euler".')
    written = checks.table(outcomes, "outcomes")
    _outcomes(model, written)
    return Request(model, end, _times(times, end), method, policy, written, swept, Sampler(sources, paths))


def _numbers(values: Any, place: str) -> Array:
    try:
        array = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ModelError(f"{place}: expected a list of finite numbers, got {checks.shorten(repr(values))}.")
    return array


def _times(times: Any, end: float) -> Array:
    if times is None:
        return np.linspace(0, end, 101)
    moments = _numbers(times, "times")
    if moments[0] < 0 or moments[-1] > end * (1 + 1e-12) or (np.diff(moments) <= 0).any():
        raise ModelError(f"times: they must rise, from 0 or later to t_end = {end:g} or earlier.")
    return np.minimum(moments, end)


def _outcomes(model: Model, written: Mapping[str, Any]) -> dict[str, Expr]:
    scope, outcomes = model._equations.scope, {}
    for name, source in written.items():
        place = f"outcome {name!r}"
        if name in [*scope.meanings, "time", "path", "statistic"] or name.startswith("@"):
            raise ModelError(f"{place}: that name is taken by the model or the result. Choose another.")
        outcomes[name] = scope.parse(source, place, ("peak", "final", "integral", "first_time"))
        model._check_delays([(place, outcomes[name])])
        outside = split_aggregates([outcomes[name]])[1][0]
        scope.forbid(
            outside, scope.varying | TIME.names, place, "it inside peak(), final(), integral() or first_time()"
        )
    return outcomes
