"""Costs without noise in each of a sample's cases, by fine integration."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from stochepi.deterministic.assessment import Assessor
from stochepi.deterministic.reservations import reservations, reversible_flows
from stochepi.errors import ModelError, warn
from stochepi.expressions.path_statistics import split_statistics
from stochepi.expressions.tree import values_of
from stochepi.io.interrupts import check_cancelled
from stochepi.montecarlo.histogram import Histograms
from stochepi.montecarlo.program import FinalKey
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.stopping import Payoff
from stochepi.montecarlo.watched_limits import Verdict, WatchedLimits
from stochepi.numerics.arrays import Array
from stochepi.system.system import System
from stochepi.verbs.sampled_problems import Cases


class CaseCosts:
    """A `PathSource` of the outcomes of some limits, and of the payoffs. Its paths differ only by their draws."""

    times, reported = np.zeros(0), list[str]()

    def __init__(self, system: System, limits: WatchedLimits, sampler: Sampler, seed: int, warns: bool) -> None:
        self.limits, self.sampler, self.seed, self.warns = limits, sampler, seed, warns
        self.objective = dataclasses.replace(limits.objective, constraints=())
        self.statistics, self.outcomes = split_statistics(limits.outcomes.values())
        self.system = system
        self.finals: list[FinalKey] = [*limits.outcomes, Payoff.COST, Payoff.DURATION, *self.objective.exits]

    def run(self, first: int, count: int, histograms: Histograms | None = None) -> tuple[Array, Array]:
        """As `Simulator.run`."""
        return np.zeros((0, 0, count)), self.at(self.sampler.draw(self.seed, first, count), count)

    def over(self, cases: Cases) -> tuple[dict[FinalKey, float], Verdict, dict[str, float]]:
        """The exact means of the finals, what they say of the limits, and the worst excess of those along a path."""
        limits, finals = self.limits, dict(zip(self.finals, self.at(cases.values, len(cases.weights)), strict=True))
        means = {key: float(values @ cases.weights) for key, values in finals.items()}
        averaged = np.array([means[name] for name in limits.averaged])
        verdict = limits.verdict(self.system.constants, averaged, np.zeros((len(averaged), len(averaged))), 0)
        return means, verdict, {name: float(finals[name].max()) for name in limits.always}

    def at(self, drawn: Mapping[str, Array], count: int) -> Array:
        """The finals over (final, case), from the values of some constants in so many cases."""
        assessor = Assessor(self.system, self.objective, self.statistics)
        system, names = assessor.integrator.system, [statistic.variable.name for statistic in self.statistics]
        reversible = reversible_flows(system, {**system.constants, **drawn}) if self.warns else []
        finals = np.empty((len(self.finals), count))
        for i in range(count):
            check_cancelled()
            assessment = assessor.assess(forgetful=True, drawn={name: values[i] for name, values in drawn.items()})
            path = assessment.trajectory
            for message in reservations(system, path, reversible) if self.warns else ():
                self.warns = False  # one path's warnings stand for those of the rest
                warn(message)
            point = {**path.constants, **dict(zip(names, path.statistics(assessor.statistics), strict=True))}
            exits = [edge.name == assessment.exit for edge in self.objective.exits]
            finals[:, i] = [*values_of(self.outcomes, point), assessment.cost, path.end, *exits]
        for name, values in zip(self.limits.outcomes, finals, strict=False):
            if not np.isfinite(values).all():
                raise ModelError(self.limits.refusals[name])
        return finals
