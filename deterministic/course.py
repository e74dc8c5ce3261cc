"""An integration under way, as Python sees it between calls of the kernel."""

import math
from dataclasses import dataclass

import numpy as np

from stochepi.deterministic import runge_kutta as rk
from stochepi.deterministic.firing import FIRINGS, Triggering
from stochepi.deterministic.ode_run import NEXT_STOP, STEPS, Run
from stochepi.deterministic.sliding import Switching
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import SAME_TIME, distinct
from stochepi.system.system import System


@dataclass
class Course:
    """The records of a run. Each time at which a trigger fires becomes a stop, so that its two sides can be read."""

    system: System
    run: Run
    switching: Switching | None
    triggering: Triggering | None
    still: Array  # the unknowns that must keep their very bits between events
    firings: int = 0  # the times at which triggers have fired

    @property
    def steps(self) -> int:
        """How many it has taken."""
        return int(self.run.work.counts[STEPS])

    @property
    def time(self) -> float:
        """Where it stands."""
        return float(self.run.dense.times[self.steps])

    def integrate(self, pause: int, given_end: float = math.nan) -> int:
        """As the kernel of that name."""
        while True:
            status = rk.integrate(self.run, self.switching, self.triggering, pause, given_end)
            if self.triggering is None or not self.triggering.counts[FIRINGS]:
                return status
            self._add_stops(self.triggering.fired_at[: self.triggering.counts[FIRINGS]])
            self.triggering.counts[FIRINGS], given_end = 0, math.nan
            if status != rk.PAUSED or self.steps >= pause:
                return status

    def _add_stops(self, fired_at: Array) -> None:
        """Those times, and the later ones at which delays will read them."""
        ode, counts = self.run.ode, self.run.work.counts
        self.firings += len(fired_at)
        stops = np.union1d(ode.stops, fired_at)
        if len(delays := np.unique(ode.inputs.lag_delays[ode.inputs.lag_delays > 0])):
            once = np.add.outer(fired_at, delays).ravel()
            echoes = distinct(np.append(once, np.add.outer(once, delays)), stops[-1])
            echoes = echoes[(echoes > self.time) & (echoes < stops[-1])]
            after = np.searchsorted(stops, echoes)
            apart = np.minimum(stops[after] - echoes, echoes - stops[after - 1]) > SAME_TIME * stops[-1]
            stops = np.union1d(stops, echoes[apart])
        event_stops = np.searchsorted(stops, np.append(ode.stops, np.inf)[ode.event_stops])
        counts[NEXT_STOP] = min(np.searchsorted(stops, self.time, "right"), len(stops) - 1)
        self.run = self.run._replace(ode=ode._replace(stops=stops, event_stops=event_stops))
