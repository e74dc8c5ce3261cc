"""Exact jumps by Gillespie's direct method: each flow is an event that moves whole individuals."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.expressions.tree import Expr, evaluate, names_in
from stochepi.expressions.variables import PHASE, TIME
from stochepi.montecarlo.batch import P_PHASE, P_TIME, Batch, values_in
from stochepi.montecarlo.path_kernel import run_operations
from stochepi.montecarlo.process import Process
from stochepi.montecarlo.schemes.interface import Feature, Scheme, Stepper, as_terms
from stochepi.montecarlo.schemes.jump_kernel import DRAWS, FINISHED, JUMP_SCRATCH, UNFINISHED, Jumps, jump_until
from stochepi.montecarlo.timeline import COUNT, KIND, START, STEPS, WIDTH
from stochepi.montecarlo.workers import check_cancelled
from stochepi.native.jit import address
from stochepi.native.source import Frame
from stochepi.numerics.arrays import Array

# Where rates change between jumps, a run has at least this many panels of quadrature, so that no single one
# can pass over a pulse.
_LEAST_PANELS = 200


class Gillespie(Scheme):
    """Gillespie's direct method."""

    name = "gillespie"
    strong_order = weak_order = math.inf
    takes = frozenset[Feature]()
    limitation = "simulates flows alone"
    counts_individuals = True

    def scratch(self, process: Process) -> dict[Expr, float]:
        return JUMP_SCRATCH | dict.fromkeys(_terms(process), 0.0)

    def stepper(self, process: Process, frame: Frame) -> Stepper:
        system, terms, extremes = process.system, _terms(process), process.updated_extremes()
        return _JumpStepper(
            step=frame.source(extremes, loop=False) if extremes else "",
            terms=frame.source({variable.name: tree for variable, tree in terms.items()}, loop=False),
            process=process,
            frame=frame,
            rate_row=frame.span(list(terms)).start,
            steady=TIME.name not in names_in(terms.values()) and len(system.knots) <= 1,
        )


def _terms(process: Process) -> dict[Expr, Expr]:
    """The running sums of the flows' propensities, and then the integrands."""
    system = process.system
    propensities = system.equations.propensities([system.close(rate) for rate in system.equations.rates])
    return as_terms([*itertools.accumulate(propensities), *(integral.operand for integral in process.integrals)])


@dataclass(frozen=True)
class _JumpStepper(Stepper):
    process: Process
    frame: Frame
    rate_row: int
    steady: bool  # whether the rates are constant between jumps and stops

    def advance(self, batch: Batch, operations: Array) -> None:
        jumps = self._jumps(batch)
        for operation in operations:
            if operation[KIND] == STEPS:
                self._jump(jumps, batch, operation[START], operation[START] + operation[COUNT] * operation[WIDTH])
            else:
                run_operations(batch, operation[None])

    def _jumps(self, batch: Batch) -> Jumps:
        flows, rows = self.process.system.equations.flows, self.frame.rows
        changes = np.zeros((len(flows), max(len(flow.change) for flow in flows), 2), np.int64)
        for k, flow in enumerate(flows):
            changes[k, : len(flow.change)] = [(rows[name], change) for name, change in flow.change.items()]
        return Jumps(
            rates=address(self.terms),
            track=batch.shared.step,
            changes=changes,
            scratch_row=self.frame.span(list(JUMP_SCRATCH)).start,
            rate_row=self.rate_row,
            integrals=np.array([rows[integral.variable.name] for integral in self.process.integrals], np.int64),
            longest=0.0 if self.steady else batch.shared.end / _LEAST_PANELS,
        )

    def _jump(self, jumps: Jumps, batch: Batch, start: float, stop: float) -> None:
        p = batch.scratch.p
        p[P_PHASE] = (start + stop) / 2
        while (status := jump_until(jumps, batch, stop)) == UNFINISHED:
            check_cancelled()
            if batch.paths.blocks[:, self.frame.rows[DRAWS.name]].max() > limits.JUMPS:
                raise ModelError(
                    f'method="gillespie": a path made over {limits.JUMPS:,} jumps by t = {p[P_TIME]:.4g}. '
                    'Check that nothing grows without bound, or use method="euler" with noise="demographic".'
                )
        if status != FINISHED:
            raise self._failure(batch, column=status)

    def _failure(self, batch: Batch, column: int) -> ModelError:
        system, (t, phase) = self.process.system, batch.scratch.p[[P_TIME, P_PHASE]]
        values = {**system.constants, **values_in(batch.paths, column, self.frame), TIME.name: t, PHASE.name: phase}
        for flow in system.equations.flows:
            if (rate := evaluate(system.close(flow.rate), values)) < 0:
                return ModelError(f"{flow.place}: its rate is {rate:g} at t = {t:g}. A jump's rate cannot be negative.")
        return system.blame(values, t)
