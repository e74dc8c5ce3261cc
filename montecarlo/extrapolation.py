"""Richardson's extrapolation, path by path: twice a run at dt/2, less a coupled run at dt, has no first-order bias."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.histogram import Histograms
from stochepi.montecarlo.program import FinalKey
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.stopping import Payoff
from stochepi.numerics.arrays import Array
from stochepi.system.objective import Edge


@dataclass(frozen=True)
class Extrapolated:
    """A `PathSource` of payoffs and exits whose means are meant. Its single values are those of no path."""

    fine: Simulator
    coarse: Simulator
    averaged: tuple[str, ...] = ()  # the outcomes whose means are meant too

    @property
    def times(self) -> Array:
        return self.fine.times

    @property
    def reported(self) -> list[str]:
        return self.fine.reported

    @property
    def finals(self) -> list[FinalKey]:
        return self.fine.finals

    def run(self, first: int, count: int, histograms: Histograms | None = None) -> tuple[Array, Array]:
        """As `Simulator.run`. What merely befell a path is that of the fine run."""
        (records, fine), (_, coarse) = self.fine.run(first, count, histograms), self.coarse.run(first, count)
        averaged = set(self.averaged)
        estimated = np.array([isinstance(key, Payoff | Edge) or key in averaged for key in self.finals])
        with np.errstate(invalid="ignore"):  # what is not finite is refused where the means are taken
            return records, np.where(estimated[:, None], 2 * fine - coarse, fine)


def extrapolated(
    experiment: Experiment, dt: float, seed: int, averaged: Collection[str] = (), parts: int = 1
) -> list[Extrapolated]:
    """One per scenario. Its steps of `dt` are made by cutting longer ones into so many `parts`."""
    halved, whole = (experiment.simulators(parts * dt, np.zeros(0), seed, split) for split in (2 * parts, parts))
    return [
        Extrapolated(fine, dataclasses.replace(coarse, coupled=True), tuple(averaged))
        for fine, coarse in zip(halved, whole, strict=True)
    ]
