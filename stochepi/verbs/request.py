"""The arguments of `simulate` and `ensemble`, checked and turned into one source of paths per scenario."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.groups import Family
from stochepi.expressions.path_statistics import FirstTime, split_statistics
from stochepi.expressions.tree import Expr, names_in
from stochepi.expressions.variables import TIME, is_internal
from stochepi.model.model import Model, constant_name, equations_of, pinned
from stochepi.model.model_keywords import name_of
from stochepi.model.parse_model import check_delays
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.montecarlo.experiment import Experiment, plan_experiment
from stochepi.montecarlo.jump_pilot import leap_for_states
from stochepi.montecarlo.jump_work import CENSUS_SCENARIOS
from stochepi.montecarlo.negative_rates import flows_to_watch
from stochepi.montecarlo.program import build_program
from stochepi.montecarlo.sampling import Sampled, Sampler
from stochepi.montecarlo.schemes import EULER, EXACT_JUMPS, LEAP, SCHEMES
from stochepi.montecarlo.schemes.interface import Scheme, features_of
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.stability import warn_if_unstable
from stochepi.montecarlo.step_size import spread_over, step_for_states
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.system import System
from stochepi.verbs.arguments import ChosenStep
from stochepi.verbs.clock_times import Recording, Time, Times, recording_of
from stochepi.verbs.few_people import warn_if_few_in
from stochepi.verbs.gathering import check_distinct, group_claims, model_claims, reported_families
from stochepi.verbs.ode_paths import OdePaths
from stochepi.verbs.scheme_choice import ODE, check_method, choose_scheme
from stochepi.verbs.varied import Drawn, Sample, Swept, sample_of, sweep_of

_EXTREME_SHARES = (0.001, 0.999)  # the draws at which a sample is checked for what it does to the model
_STATISTICS = ("peak", "final", "integral", "first_time")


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
    recording: Recording
    method: str | None
    policy: PolicyLike
    outcomes: Mapping[str, str]  # as written
    sweep: Sequence[Swept]
    sample: Sequence[Drawn]
    sampler: Sampler
    former: bool = False  # whether to plan the run as the versions did that wrote checkpoints of format 1

    @property
    def end(self) -> float:
        """When to stop, as engines count time."""
        return self.recording.end - equations_of(self.model).clock.origin

    @functools.cached_property
    def times(self) -> Array:
        """When to record, as engines count time."""
        return self.recording.times - equations_of(self.model).clock.origin

    @property
    def paths_differ(self) -> bool:
        """Whether anything in a path is left to chance."""
        return self.scheme is not None or bool(self.sampler.sampled)

    @property
    def outcome_families(self) -> list[Family]:
        """The names of the outcomes, with their groups."""
        return self._parsed_outcomes[0]

    @property
    def outcome_trees(self) -> dict[str, Expr]:
        """The outcomes, parsed, by entry."""
        return self._parsed_outcomes[1]

    @functools.cached_property
    def _parsed_outcomes(self) -> tuple[list[Family], dict[str, Expr]]:
        return _parse_outcomes(self.model, self.outcomes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each swept dimension."""
        return tuple(len(swept.values) for swept in self.sweep)

    def refuse_clashes(self, dimension: str) -> None:
        """Refuses a result over this dimension, "path" or "statistic", if two things in it would have one name."""
        equations = equations_of(self.model)
        varied = [(swept.varied, "sweep") for swept in self.sweep]
        varied += [(drawn.varied, "sample") for drawn in self.sample if dimension == "path"]
        groups = group_claims([*self.outcome_families, *(part.family for part, _ in varied)])
        detailed = [family.name for family in self.outcome_families if family.groups or self.sweep]
        details = [f"{name}.{detail}" for name in detailed for detail in ("low", "high", "defined_share")]
        details += [f"{swept.varied.result_name}.values" for swept in self.sweep]
        check_distinct(
            [
                *((name, "its own dimension") for name in (dimension, "time")),
                *model_claims(equations, reported_families(equations)),
                *((family.name, "an outcome") for family in self.outcome_families),
                *((part.result_name, f"the {kind} of {part.name!r}") for part, kind in varied),
                *((name, "a coordinate") for name in details),
                *groups,
            ]
        )

    def refuse_beyond_memory(self, per_series: int, what: str, advice: str, swept: bool = True) -> None:
        """Refuses a result with this many numbers per entry and time, and per scenario if `swept`, if too large."""
        series = len(self.times) * len(equations_of(self.model).variables) + len(self.outcome_trees)
        size = np.dtype(float).itemsize * per_series * series * (math.prod(self.shape) if swept else 1)
        if size > limits.RESULT_BYTES:
            raise ModelError(
                f"{what} at {len(self.times):,} times would take {size / 1e9:,.1f} GB, over the limit of "
                f"{limits.RESULT_BYTES / 1e9:g} GB. {advice}"
            )

    @functools.cached_property
    def scheme(self) -> Scheme | None:
        """That of `method`, or the default; None integrates the ODE."""
        equations = equations_of(self.model)
        if self.method == ODE or not (self.method or equations.has_noise or self._varies_noise()):
            return None
        return choose_scheme(self.method, equations, self._variants())

    def _varies_noise(self) -> bool:
        """Noise that is zero as the model stands may not be so at the values that are swept or sampled."""
        varied = {entry for swept in self.sweep for entry in swept.varied.family.entries} | {*self.sampler.constants}
        if not varied.isdisjoint(names_in(equations_of(self.model).noise_coefficients)):
            return True
        return any(model.has_noise for model in self._models)  # the numbers of a matrix are no names

    def run(self, dt: float | None, seed: int, workers: int | None) -> Run:
        """The sources of paths. A missing dt follows the states and the outcomes, and no `times` or `paths` move it."""
        scheme = self.scheme
        if scheme is None:
            ode_paths = functools.partial(OdePaths, end=self.end, times=self.times, sampler=self.sampler, seed=seed)
            return Run([ode_paths(*scenario) for scenario in self.scenarios()], ODE, None)
        stated = dt is not None
        if not stated and scheme is LEAP:
            models = spread_over(self._models, CENSUS_SCENARIOS)
            first = self._experiment(LEAP, self.outcomes, models).systems[0]  # an outcome may have a delay
            may_be_exact = EXACT_JUMPS.takes.issuperset(features_of(first))
            dt = leap_for_states(self._pilot(LEAP, models), may_be_exact, not self.former, workers)
            if dt is None:
                return Run(self.experiment(EXACT_JUMPS).simulators(None, self.times, seed), LEAP.name, ChosenStep(0))
        experiment = self.experiment(scheme)
        if not scheme.needs_dt:
            dt = None
        elif dt is None:  # all schemes of a diffusion take the same steps
            dt = step_for_states(self._pilot(EULER, self._models), not self.former, workers)
        elif stated:
            warn_if_unstable(experiment, dt, seed)
        return Run(experiment.simulators(dt, self.times, seed), scheme.name, dt)

    def _pilot(self, scheme: Scheme, models: Sequence[Model]) -> Experiment:
        """The experiment on which a step is chosen."""
        if self.former:
            return self._experiment(scheme, {}, models)
        return dataclasses.replace(self._experiment(scheme, self.outcomes, models), sampler=self.sampler.shuffled)

    def warn_if_few_people(self, run: Run) -> None:
        """Warns if the run was of a diffusion of people, and they were too few for that."""
        if run.dt and self.scheme and not self.scheme.counts_individuals and equations_of(self.model).demographic:
            statistics, _ = split_statistics(self.outcome_trees.values())
            timed = names_in(statistic.operand for statistic in statistics if isinstance(statistic, FirstTime))
            is_built = self.scheme is EULER
            outcomes, models = (self.outcomes, self._models) if is_built else ({}, spread_over(self._models))
            warn_if_few_in(self._experiment(EULER, outcomes, models), run.dt, timed)

    def scenarios(self) -> Iterator[tuple[System, dict[str, Expr]]]:
        """The system and the outcomes at each combination of swept values."""
        return self._scenarios(self.outcomes, self._models)

    def experiment(self, scheme: Scheme) -> Experiment:
        """The scenarios as programs of a scheme."""
        return self._experiment(scheme, self.outcomes, self._models)

    def _experiment(self, scheme: Scheme, outcomes: Mapping[str, str], models: Sequence[Model]) -> Experiment:
        key = scheme, tuple(outcomes), tuple(map(id, models))
        if key not in self._experiments:
            self._experiments[key] = self._built(scheme, outcomes, models)
        return self._experiments[key]

    @functools.cached_property
    def _experiments(self) -> dict[Hashable, Experiment]:
        """Those that were built, which takes seconds for a large model."""
        return {}

    def _built(self, scheme: Scheme, outcomes: Mapping[str, str], models: Sequence[Model]) -> Experiment:
        sampled, scenarios = self.sampler.ranges, list(self._scenarios(outcomes, models))
        watched = [] if self.former else flows_to_watch([system for system, _ in scenarios], scheme, sampled)
        programs = [build_program(system, scheme, trees, None, sampled, watched) for system, trees in scenarios]
        return plan_experiment(programs, self.end, self.sampler)

    def _scenarios(
        self, outcomes: Mapping[str, str], models: Sequence[Model]
    ) -> Iterator[tuple[System, dict[str, Expr]]]:
        for model in models:
            is_parsed = model is self.model and outcomes is self.outcomes
            _, trees = self._parsed_outcomes if is_parsed else _parse_outcomes(model, outcomes)
            yield system_of(model, self.policy), trees

    @functools.cached_property
    def _models(self) -> list[Model]:
        """The model at each combination of swept values."""
        names, rows = [swept.varied.name for swept in self.sweep], [swept.values for swept in self.sweep]
        combinations = [dict(zip(names, values, strict=True)) for values in itertools.product(*rows)]
        return [self.model.replace(**values) if values else self.model for values in combinations]

    def _variants(self) -> Iterator[Equations]:
        """The scenarios with each sample at its median; then the first and the last with each at its extremes."""
        sampled = {entry.name: entry for entry in self.sampler.sampled}

        def at(share: float, entries: Iterable[str]) -> dict[str, float]:
            return {entry: float(sampled[entry].quantiles(share)) for entry in entries}

        medians = at(0.5, sampled)
        changes = [(model, medians) for model in self._models]
        by_name: dict[str, list[str]] = {}  # the entries of a name move together, or there would be thousands of tries
        for entry in sampled:
            by_name.setdefault(name_of(entry), []).append(entry)
        ends = self._models[:1] + self._models[1:][-1:]
        for entries, model in itertools.product(by_name.values(), ends):
            changes += [(model, medians | at(share, entries)) for share in _EXTREME_SHARES]
        for model, values in changes:
            with contextlib.suppress(ModelError):  # the run refuses such a draw, if it makes one
                equations = equations_of(model.replace(**values) if values else model)
                # A low draw of a head count does not make a model one of shares.
                if values is medians or sum(abs(equations.start[name]) for name in equations.counted) > 1:
                    yield equations


def make_request(
    model: Model,
    t_end: Time,
    *,
    paths: int,
    policy: PolicyLike,
    times: Times | None,
    method: str | None,
    outcomes: Mapping[str, str] | None,
    sweep: Mapping[str, ArrayLike] | None = None,
    sample: Sample | None = None,
) -> Request:
    """Checks the arguments."""
    recording = recording_of(equations_of(model).clock, t_end, times)
    swept = sweep_of(model, sweep)
    drawn = sample_of(model, sample, swept)
    sources = dict(pair for key in drawn for pair in zip(key.varied.family.entries, key.sources, strict=True))
    if sources:
        model = pinned(model, sources)
    sampled = tuple(Sampled(entry, constant_name(model, entry), source) for entry, source in sources.items())
    return Request(
        model,
        recording,
        check_method(method, equations_of(model)),
        policy=policy,
        outcomes=checks.table(outcomes, "outcomes"),
        sweep=swept,
        sample=drawn,
        sampler=Sampler(paths, sampled),
    )


def is_random(model: Model, method: str | None) -> bool:
    """Whether the paths of a model differ from one another under a method."""
    scheme = SCHEMES.get(method or "")
    return model.has_noise or bool(scheme and scheme.counts_individuals)


def _parse_outcomes(model: Model, written: Mapping[str, str]) -> tuple[list[Family], dict[str, Expr]]:
    equations = equations_of(model)
    scope, families, outcomes = equations.scope, dict[str, Family](), dict[str, Expr]()
    for key, source in written.items():
        place = f"outcome {key!r}"
        if model.groups:
            family, trees = scope.define(key, source, place, _STATISTICS)
        else:  # any text is then a name, such as "deaths [people]"
            family, trees = Family(key), {key: scope.parse(source, place, _STATISTICS)}
        taken = (equations.families, families, ("time", "path", "statistic"))
        if any(family.name in names for names in taken) or is_internal(family.name):
            raise ModelError(f"{place}: that name is taken by the model or the result. Choose another.")
        check_delays(equations, [(place, tree) for tree in trees.values()])
        _, outside = split_statistics(trees.values())
        allowed, moving = "it inside peak(), final(), integral() or first_time()", scope.varying | TIME.names
        for tree in outside:
            scope.forbid(tree, moving, place, allowed)
        families[family.name] = family
        outcomes |= trees
    return list(families.values()), outcomes
