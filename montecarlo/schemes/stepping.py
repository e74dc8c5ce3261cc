"""Schemes that take steps of a given length. They write the move; costs, exits and statistics are added here."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

from stochepi.expressions.tree import ZERO, Expr, where
from stochepi.montecarlo.process import CUT, LIMITED, STEP, Process
from stochepi.montecarlo.schemes.interface import Feature, Scheme, Stepper
from stochepi.montecarlo.stopping import RUNNING, stopped
from stochepi.native.code import Code
from stochepi.native.source import Frame


@dataclass(frozen=True)
class Move:
    """The next state, and the amounts that were held back from flows and cut off from states to get it."""

    states: Mapping[str, Expr]
    limited: Expr = ZERO
    cut: Expr = ZERO
    scratch: Mapping[Expr, Expr] = field(default_factory=dict)  # the next value of some scratch variables


class SteppingScheme(Scheme):
    """A scheme whose step is an expression of the present state, `STEP` and `wiener(k)`."""

    weak_order = 1.0
    takes = frozenset(Feature)
    couples = True

    @abstractmethod
    def move(self, process: Process) -> Move:
        """One step. Every expression in it reads the values from before the step."""

    def stepper(self, process: Process, frame: Frame) -> Stepper:
        return Stepper(step=self.step_source(process, frame), terms=frame.source({}))

    def step_source(self, process: Process, frame: Frame) -> Code:
        """The generated source of the move, with its costs, exits and statistics."""
        return frame.source(_assignments(process, self.move(process)))


def _assignments(process: Process, move: Move) -> dict[str, Expr]:
    step = stopped(process, process.objective, move.states) if process.objective else dict(move.states)
    # These sums also keep the trace of an infinite rate, which the limits would otherwise hide.
    for so_far, amount in ((LIMITED, move.limited), (CUT, move.cut)):
        if amount is not ZERO:
            step[so_far.name] = so_far + (where(RUNNING, amount, 0) if process.has_exits else amount)
    step |= process.updated_extremes()
    for integral in process.integrals:
        step[integral.variable.name] = integral.variable + integral.operand * STEP
    return step | {variable.name: value for variable, value in move.scratch.items()}
