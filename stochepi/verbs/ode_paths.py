"""Paths without noise, offered to the ensemble machinery: they differ only in their sampled parameters."""

from collections.abc import Mapping

import numpy as np

from stochepi.deterministic.integration import Integrator
from stochepi.deterministic.reservations import reservations, reversible_flows
from stochepi.deterministic.thinning import Wanted
from stochepi.deterministic.trajectory import Trajectory
from stochepi.errors import warn
from stochepi.expressions.path_statistics import FirstTime, Integral, Peak, split_statistics
from stochepi.expressions.tree import Expr, values_of
from stochepi.io.interrupts import check_cancelled
from stochepi.montecarlo.histogram import Histograms, add_series
from stochepi.montecarlo.program import FinalKey
from stochepi.montecarlo.sampling import Sampler
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import at_the_moment
from stochepi.system.system import System


class OdePaths:
    """A `PathSource` that integrates the ODE."""

    def __init__(
        self, system: System, outcomes: Mapping[str, Expr], *, end: float, times: Array, sampler: Sampler, seed: int
    ) -> None:
        self.end, self.times, self.sampler, self.seed = end, times, sampler, seed
        statistics, trees = split_statistics(outcomes.values())
        system = system.including(*system.equations.variables.values())
        self.system = system.including(*(statistic.operand for statistic in statistics), place="outcomes")
        self.statistics = [statistic.of(self.system.close(statistic.operand)) for statistic in statistics]
        self.outcomes = dict(zip(outcomes, trees, strict=True))
        self.variables = {name: at_the_moment(tree) for name, tree in self.system.reported.items()}
        self.reported = list(self.variables)
        self.finals: list[FinalKey] = list(outcomes)
        self.warned = False  # one path's warnings stand for those of the rest

    def run(self, first: int, count: int, histograms: Histograms | None = None) -> tuple[Array, Array]:
        """As `Simulator.run`."""
        integrator = Integrator(self.system, [s for s in self.statistics if isinstance(s, Integral)])
        drawn = self.sampler.draw(self.seed, first, count)
        reversible = reversible_flows(integrator.system, {**integrator.system.constants, **drawn})
        wanted = Wanted(
            self.times,
            peaks=[statistic.operand for statistic in self.statistics if isinstance(statistic, Peak)],
            first_times=[statistic.operand for statistic in self.statistics if isinstance(statistic, FirstTime)],
        )
        records = np.empty((len(self.times), len(self.reported), count))
        finals = np.empty((len(self.finals), count))
        for i in range(count if drawn else 1):
            check_cancelled()
            trajectory = integrator.run(self.end, {name: values[i] for name, values in drawn.items()}, wanted=wanted)
            if not self.warned:
                for message in reservations(integrator.system, trajectory, reversible):
                    self.warned = True
                    warn(message)
            columns = slice(i, i + 1) if drawn else slice(None)  # with nothing drawn, all paths are this one
            records[:, :, columns] = self._records(trajectory)[:, :, None]
            finals[:, columns] = self._finals(trajectory)[:, None]
        if histograms:
            for series, values in enumerate(records.reshape(-1, count)):
                add_series(histograms, series, values)
        return records, finals

    def _records(self, trajectory: Trajectory) -> Array:
        point, records = trajectory.at(self.times), np.empty((len(self.times), len(self.reported)))
        for k, series in enumerate(trajectory.means(list(self.variables.values()), point)):
            records[:, k] = series
        if not np.isfinite(records).all():
            bad = int(np.argmin(np.isfinite(records).all(axis=1)))
            values = {name: np.broadcast_to(value, self.times.shape)[bad] for name, value in point.items()}
            raise self.system.blame(values, self.times[bad])
        return records

    def _finals(self, trajectory: Trajectory) -> Array:
        names = [statistic.variable.name for statistic in self.statistics]
        statistics = dict(zip(names, trajectory.statistics(self.statistics), strict=True))
        return values_of(self.outcomes.values(), {**trajectory.constants, **statistics})
