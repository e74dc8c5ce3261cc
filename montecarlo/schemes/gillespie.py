"""Exact jumps by Gillespie's direct method: each flow is an event that moves whole individuals."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.expressions.tree import ZERO, Expr, apply, evaluate, maximum, names_in
from stochepi.expressions.variables import PHASE, TIME
from stochepi.io.interrupts import check_cancelled
from stochepi.montecarlo.batch import P_PHASE, P_TIME, Batch, values_in
from stochepi.montecarlo.looks import LOOK
from stochepi.montecarlo.path_kernel import run_operations
from stochepi.montecarlo.process import Process
from stochepi.montecarlo.schemes.channels import Channel, Reversal, all_channels, forward_channels
from stochepi.montecarlo.schemes.interface import Feature, Scheme, Stepper, as_terms
from stochepi.montecarlo.schemes.jump_kernel import (
    DRAWS,
    FINISHED,
    JUMP_SCRATCH,
    NOW,
    UNFINISHED,
    Jumps,
    Watching,
    jump_through,
)
from stochepi.montecarlo.stopping import COST, never_leaves, stopped_at_once
from stochepi.montecarlo.timeline import KIND, STEPS
from stochepi.native.cascade import FAILURE
from stochepi.native.code import Code, address
from stochepi.native.source import Frame
from stochepi.numerics.arrays import Array
from stochepi.system.timescale import turnover_rate

# Where rates change between jumps, a run has at least this many panels of quadrature, so that no single one
# can pass over a pulse.
_LEAST_PANELS = 200
# The kernel returns to Python, where Ctrl-C is heard, after so many jumps, or sooner if they may take this long.
_JUMPS_PER_CALL, _CALL_NANOSECONDS = 500_000, 200_000_000


class Gillespie(Scheme):
    """Gillespie's direct method. It refuses a negative rate."""

    name = "gillespie"
    strong_order = weak_order = math.inf
    takes = frozenset([Feature.EVENTS])
    limitation = "simulates flows and events alone"
    counts_individuals = True

    def scratch(self, process: Process) -> dict[Expr, float]:
        return JUMP_SCRATCH | dict.fromkeys([*_terms(process, self._channels(process)), *self._traces(process)], 0.0)

    def stepper(self, process: Process, frame: Frame) -> Stepper:
        objective, channels = process.objective, self._channels(process)
        terms = _terms(process, channels)
        tracked = process.updated_extremes() | {variable.name: tree for variable, tree in self._traces(process).items()}
        stops = stopped_at_once(process, objective, {}) if objective and objective.edges else {}
        changes = np.zeros((max(len(channels), 1), max((len(c.change) for c in channels), default=0), 2), np.int64)
        for k, channel in enumerate(channels):
            changes[k, : len(channel.change)] = [(frame.rows[name], amount) for name, amount in channel.change.items()]
        return _JumpStepper(
            step=frame.source(tracked, loop=False) if tracked else None,
            terms=frame.source({variable.name: tree for variable, tree in terms.items()}, loop=False),
            edges=frame.source(stops, loop=False) if stops else None,
            process=process,
            frame=frame,
            changes=changes,
            rate_row=frame.span(list(terms)).start,
            steady=is_steady(process),
        )

    def _channels(self, process: Process) -> list[Channel]:
        if not self.reverses_flows:
            return forward_channels(process)
        return [
            dataclasses.replace(channel, rate=channel.while_open(channel.rate)) for channel in all_channels(process)
        ]

    def _traces(self, process: Process) -> dict[Expr, Expr]:
        """The assignments that note a negative rate."""
        traces = {}
        for channel in forward_channels(process) if self.reverses_flows else ():
            if channel.reversible:
                so_far = Reversal(channel.number, channel.place).variable
                traces[so_far] = maximum(so_far, apply("<", channel.rate, 0))
        return traces


class ReversingGillespie(Gillespie):
    """The same, for use in place of leaps: a flow whose rate is negative runs backwards."""

    reverses_flows = True


def is_steady(process: Process) -> bool:
    """Whether the rates and integrands are constant between jumps and stops, which makes a jump much cheaper."""
    system = process.system
    trees = [*map(system.close, system.equations.rates), *_integrands(process)]
    return TIME.name not in names_in(trees) and len(system.knots) <= 1


def _integrands(process: Process) -> list[Expr]:
    """Those of the integrals, and then the running cost before its discount."""
    costs = [process.system.close(process.objective.cost)] if process.objective else []
    return [*(integral.operand for integral in process.integrals), *costs]


def _terms(process: Process, channels: list[Channel]) -> dict[Expr, Expr]:
    """The running sums of the channels' propensities, and then the integrands."""
    as_flows = dataclasses.replace(process.system.equations, flows=tuple(channels))
    sums = list(itertools.accumulate(as_flows.propensities(as_flows.rates))) or [ZERO]
    return as_terms([*sums, *_integrands(process)])


@dataclass(frozen=True)
class _JumpStepper(Stepper):
    edges: Code | None  # reflects and stops a path after a jump
    process: Process
    frame: Frame
    changes: Array
    rate_row: int
    steady: bool

    @property
    def more_identity(self) -> tuple[str | float, ...]:
        edges = self.edges.source if self.edges else ""
        return (edges, self.process.objective.discount) if self.process.objective else ()

    @property
    def codes(self) -> list[Code | None]:
        return [*super().codes, self.edges]

    def advance(self, batch: Batch, operations: Array) -> None:
        # With no end, the run's own length says nothing of how soon a rate or a schedule may change.
        time_scale = 1 / (turnover_rate(self.process.system) or 1.0) if self.process.is_open_ended else math.inf
        longest, triggers = min(batch.shared.end / _LEAST_PANELS, time_scale), batch.paths.triggers
        jumps, count = self._jumps(batch, longest), triggers.cascade.triggers.shape[1]
        watching = Watching(triggers, longest, np.empty(count)) if count else None
        own = (operations[:, KIND] == STEPS) | (operations[:, KIND] == LOOK)
        for stretch in np.split(operations, np.flatnonzero(own[1:] != own[:-1]) + 1) if len(operations) else ():
            check_cancelled()
            if stretch[0, KIND] not in (STEPS, LOOK):
                run_operations(batch, stretch)
            elif not self._jump(jumps, watching, batch, stretch, time_scale):
                return  # the simulator reports what its triggers did

    def _jumps(self, batch: Batch, longest: float) -> Jumps:
        objective = self.process.objective
        integrals = [integral.variable for integral in self.process.integrals] + ([COST] if objective else [])
        return Jumps(
            rates=address(self.terms),
            track=batch.shared.step,
            edges=address(self.edges) if self.edges else 0,
            exit_row=batch.shared.exit_row,
            changes=self.changes,
            scratch_row=self.frame.span(list(JUMP_SCRATCH)).start,
            rate_row=self.rate_row,
            integrals=np.array([self.frame.rows[variable.name] for variable in integrals], np.int64),
            discount=float(objective.discount) if objective else 0.0,
            longest=0.0 if self.steady else longest,
        )

    def _jump(
        self, jumps: Jumps, watching: Watching | None, batch: Batch, operations: Array, time_scale: float
    ) -> bool:
        """Says whether the triggers behaved."""
        blocks, rows = batch.paths.blocks, self.frame.rows
        budget = max(min(_JUMPS_PER_CALL, _CALL_NANOSECONDS // self.nanoseconds), 1)
        while True:
            done, status = jump_through(jumps, watching, batch, operations, time_scale, budget)
            if status != UNFINISHED:
                break
            operations = operations[done:]
            check_cancelled()
            if self.process.is_open_ended and blocks[:, rows[NOW.name]].max() >= batch.shared.end:
                raise never_leaves(self.process.system, "A path", batch.shared.end)
            if blocks[:, rows[DRAWS.name]].max() > limits.JUMPS:
                when = self.process.system.equations.clock.shown(batch.scratch.p[P_TIME], 4)
                raise ModelError(
                    f'method="gillespie": a path made over {limits.JUMPS:,} jumps by {when}. '
                    'Check that nothing grows without bound, or use method="leap" with a dt.'
                )
        if status != FINISHED and not batch.paths.triggers.cascade.notes[FAILURE]:
            raise self._failure(batch, column=status)
        return status == FINISHED

    def _failure(self, batch: Batch, column: int) -> ModelError:
        system, (t, phase) = self.process.system, batch.scratch.p[[P_TIME, P_PHASE]]
        values = {**system.constants, **values_in(batch.paths, column, self.frame), TIME.name: t, PHASE.name: phase}
        for flow in system.equations.flows:
            if (rate := evaluate(system.close(flow.rate), values)) < 0:
                return ModelError(
                    f"{flow.place}: its rate is {rate:g} at {system.equations.clock.shown(t)}. "
                    "A jump's rate cannot be negative. "
                    'Guard it with max(), or use method="leap", which runs it backwards.'
                )
        return system.blame(values, t)
