"""How long the inputs that a run reads will last, and the refusal of a run that is longer."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from stochepi.errors import ModelError
from stochepi.expressions.clock import Clock
from stochepi.expressions.tree import Expr, Point, evaluate
from stochepi.expressions.variables import at_time
from stochepi.system.equations import Equations

_ROUNDING = 1e-11  # of the run: one that passes an input's end by less was meant to stop there


class Reading(NamedTuple):
    """An input as a run reads it, now or after a delay."""

    name: str
    end: float  # on the user's clock
    time: Expr  # at which it is read: the engine's time, plus the clock's origin, less any delay

    def last_time(self, constants: Point) -> float:
        """The engine's time at which it runs out."""
        return self.end - float(evaluate(self.time, {**constants, **at_time(0.0)}))


@dataclass(frozen=True)
class Coverage:
    """The readings of one system."""

    readings: tuple[Reading, ...]
    clock: Clock

    def last_time(self, constants: Point) -> float:
        """The engine's time at which the first input runs out."""
        return min((reading.last_time(constants) for reading in self.readings), default=math.inf)

    def check(self, constants: Point, end: float) -> None:
        """Refuses a run to the engine's time `end`, if an input runs out before."""
        if self.last_time(constants) >= end * (1 - _ROUNDING):
            return
        reading = min(self.readings, key=lambda reading: reading.last_time(constants))
        raise ModelError(
            f"input {reading.name!r}: it ends at {self.clock.shown(reading.end - self.clock.origin)}, and the run "
            "goes on past that. Extend it with more rows, or keep its last value for longer with "
            '{"values": ..., "until": a later time or inf}; or end the run sooner.'
        )


def coverage_of(equations: Equations, tables: Iterable[Expr]) -> Coverage:
    """That of some `held` and `interpolated` nodes."""
    readings: dict[Reading, None] = {}
    if tables := list(tables):
        names = {}
        for name in sorted(equations.tables, key=lambda name: equations.tables[name].end):
            for entry in equations.families[name].entries:
                node = equations.scope.meanings[entry]
                names[node.op, node.args[:2]] = name  # of two with the same numbers, the one that lasts longer
        for node in tables:
            if own := names.get((node.op, node.args[:2])):  # or else a policy brought it, and its last value holds
                readings[Reading(own, equations.tables[own].end, node.args[2])] = None
    return Coverage(tuple(readings), equations.clock)
