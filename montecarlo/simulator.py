"""One scenario, ready to run: any range of its paths can be computed anywhere, with the same bits."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.expressions.tree import evaluate
from stochepi.io.interrupts import check_cancelled
from stochepi.montecarlo.batch import (
    BURST,
    STEPS_PER_DRAW,
    Batch,
    Output,
    Paths,
    Shared,
    column_of,
    new_scratch,
    rows_of,
    values_in,
)
from stochepi.montecarlo.histogram import Histograms, no_histograms, sums_are_finite
from stochepi.montecarlo.looks import ready, with_looks
from stochepi.montecarlo.program import FinalKey, Program
from stochepi.montecarlo.rounding import UNIFORM, draw_for_event, rounded_start
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.stopping import EXIT, never_leaves, stopped_at_once
from stochepi.montecarlo.timeline import (
    COUNT,
    EVENT,
    INDEX,
    KIND,
    RECORD,
    START,
    STEPS,
    in_parts,
    one_by_one,
    step_times,
)
from stochepi.native.cascade import check_cascade
from stochepi.native.code import address, nanoseconds
from stochepi.native.inputs import Inputs, pack_inputs
from stochepi.native.network_inputs import reading_nanoseconds
from stochepi.native.source import LANES, STRIDE
from stochepi.numerics.arrays import Array, Numbers, aligned_zeros
from stochepi.system.trigger_set import moving_states

_BATCH_BYTES = 1_200_000  # about half of it is in use at a time, which fits a level-2 cache
_SLICE_NANOSECONDS = 500_000_000  # at most, between returns to Python, where Ctrl-C is heard; mostly a tenth of it
_INPUT_NANOSECONDS = 30  # to read a delayed state or a policy's table, for one path
_STEP_OVERHEAD = 64  # paths: a step of a batch costs about as much as this many more would
_SPARE_SLOTS = 4  # in the ring of past states: the steps on both sides of a delayed time, and room for rounding


@dataclass(frozen=True)
class Simulator:
    """A program with its timeline and its random numbers."""

    program: Program
    operations: Array
    times: Array  # of the records
    seed: int
    sampler: Sampler
    open_ended: bool = False  # every path must exit
    coupled: bool = False  # its random numbers are made from those of a run at half the step

    @property
    def reported(self) -> list[str]:
        """The variables that are recorded over time."""
        return list(self.program.reported)

    @property
    def finals(self) -> list[FinalKey]:
        """The numbers that each path ends with."""
        return list(self.program.finals)

    @property
    def inputs(self) -> Inputs:
        """The delays and the policy's table, as kernels take them. Each run needs its own."""
        system, frame, is_exact = self.program.system, self.program.frame, not self.program.scheme.needs_dt
        return pack_inputs(system, frame.rows, system.constants, stride=frame.stride, precise=is_exact)

    @functools.cached_property
    def _timeline(self) -> Array:
        """The operations, with those that triggers need."""
        return with_looks(self.operations, self.program.scheme.needs_dt) if self.program.looks else self.operations

    def run(self, first: int, count: int, histograms: Histograms | None = None) -> tuple[Array, Array]:
        """Records over (time, variable, path), unless they go to `histograms`, and finals over (final, path)."""
        shared, size = self._shared(), self._batch_size()
        records, finals = [], []
        for start in range(first, first + count, size):
            batch = self._batch(shared, start, min(size, first + count - start), histograms)
            for operations in self._slices(batch):
                check_cancelled()
                self._advance(batch, operations)
                self._check_finite(shared, rows_of(batch.paths, self.program.carried), batch.paths.numbers)
            self._check_finished(batch)
            records.append(batch.output.records)
            finals.append(batch.output.finals)
        return np.concatenate(records, axis=2), np.concatenate(finals, axis=1)

    def stream(self, first: int, count: int, times_at_once: int) -> Iterator[Array]:
        """As `run`, over (series, path): the records of a few times after another, in one array; then the finals."""
        batch = self._batch(self._shared(), first, count, no_histograms())
        held = np.zeros((min(times_at_once, len(self.times)), len(self.program.reported), count))
        batch = batch._replace(output=batch.output._replace(records=held))
        for operations in self._slices(batch):
            records, numbers = np.flatnonzero(operations[:, KIND] == RECORD), operations[:, INDEX]
            lasts = records[((numbers[records] + 1) % times_at_once == 0) | (numbers[records] + 1 == len(self.times))]
            renumbered = operations.copy()
            renumbered[records, INDEX] %= times_at_once
            for k, some in enumerate(np.split(renumbered, lasts + 1)):
                check_cancelled()
                if len(some):
                    self._advance(batch, some)
                if k < len(lasts):
                    piece = held[: int(some[-1, INDEX]) + 1].reshape(-1, count)
                    self._check_finite(batch.shared, piece, first + np.arange(count))
                    yield piece
        self._check_finite(batch.shared, rows_of(batch.paths, self.program.carried), batch.paths.numbers)
        self._check_finished(batch)
        yield batch.output.finals

    def _advance(self, batch: Batch, operations: Array) -> None:
        """Carries a batch through some operations, with a fresh uniform number for each event that rounds."""
        program, start = self.program, 0
        if (row := program.frame.rows.get(UNIFORM.name)) is not None:
            for event in np.flatnonzero(operations[:, KIND] == EVENT).tolist():
                program.stepper.advance(batch, operations[start:event])
                draw_for_event(batch, row, int(operations[event, INDEX]))
                start = event
        program.stepper.advance(batch, operations[start:])
        if program.looks:
            check_cascade(batch.paths.triggers.cascade, program.looks.conditions.triggers)

    def _batch_size(self) -> int:
        """The largest power of two of blocks that fits in _BATCH_BYTES, in paths."""
        frame = self.program.frame
        block_bytes = len(frame.rows) * STRIDE * 8 + len(frame.normals) * STEPS_PER_DRAW * LANES * 4
        return LANES << max((_BATCH_BYTES // block_bytes).bit_length() - 1, 0)

    def _shared(self) -> Shared:
        program, equations = self.program, self.program.system.equations
        whole, moving = set(program.process.whole), moving_states(equations) if program.looks else equations.states
        return Shared(
            seed=np.uint64(self.seed),
            noises=len(program.frame.normals),
            coupled=self.coupled,
            end=self.operations[-1, START],
            inputs=self.inputs,
            step_times=step_times(self.operations) if program.system.lags else np.zeros(0),
            step=address(program.stepper.step) if program.stepper.step else 0,
            observe=address(program.observe),
            events=np.array([address(event) for event in program.events], np.int64),
            exit_row=program.frame.rows[EXIT.name] if program.process.has_exits else 0,
            whole=np.array([name in whole for name in equations.states]),
            stepwise_lags=np.array([lag.name not in moving for lag in program.system.lags], bool),
            reported_rows=np.array(list(program.reported.values()), np.int64),
            final_rows=np.array(list(program.finals.values()), np.int64),
        )

    def _batch(self, shared: Shared, first: int, count: int, histograms: Histograms | None) -> Batch:
        program, paths = self.program, self._paths_at_start(shared, first, count)
        output = Output(
            records=np.empty((0 if histograms else len(self.times), len(program.reported), count)),
            histograms=histograms or no_histograms(),
            finals=np.empty((len(program.finals), count)),
        )
        return Batch(
            shared, new_scratch(shared, paths, program.system.constants.values(), program.codes), paths, output
        )

    def _paths_at_start(self, shared: Shared, first: int, count: int) -> Paths:
        program, system, rows = self.program, self.program.system, self.program.frame.rows
        drawn = self.sampler.draw(self.seed, first, count)
        initial = self._start({**system.constants, **drawn}, first, count)
        block_count = math.ceil(count / LANES)
        blocks = aligned_zeros((block_count, len(rows), STRIDE), np.float64)
        for name, value in {**program.starts, **initial, **drawn}.items():
            blocks[:, rows[name], :LANES] = np.resize(value, (block_count, LANES)) if np.ndim(value) else value
        return Paths(
            first=first,
            size=count,
            blocks=blocks,
            numbers=(first + np.arange(block_count * LANES)).astype(np.uint32),
            running=np.array([count]),
            saved=np.zeros((block_count, len(system.equations.states), STRIDE)),
            past=_empty_past(shared, count),
            triggers=ready(program.looks, shared.end),
        )

    def _start(self, constants: dict[str, Numbers], first: int, count: int) -> dict[str, Numbers]:
        """The initial state of some paths. Whole people are rounded, which may put them on an edge at once."""
        process = self.program.process
        initial = rounded_start(process.system.initial_state(constants), process.whole, self.seed, first, count)
        if process.whole and process.objective:
            point = {
                **dict.fromkeys([*self.program.frame.rows, *self.program.frame.shared], 0.0),
                **constants,
                **initial,
            }
            for name, tree in stopped_at_once(process, process.objective, {}).items():
                initial[name] = evaluate(tree, point)
        return initial

    def _slices(self, batch: Batch) -> Iterator[Array]:
        """The timeline in slices that take no long time. Once every path has left, only its last operation remains."""
        operations, program = self._timeline, self.program
        work = np.cumsum(np.where(operations[:, KIND] == STEPS, operations[:, COUNT], 1))
        per_path = program.stepper.nanoseconds + nanoseconds(program.observe)
        per_path += nanoseconds(program.looks.look) if program.looks else 0
        per_path += _INPUT_NANOSECONDS * len(program.system.inputs)
        per_path += reading_nanoseconds(program.system, precise=not program.scheme.needs_dt)
        budget = max(_SLICE_NANOSECONDS // (per_path * (batch.paths.size + _STEP_OVERHEAD)), 1)
        start = 0
        while start < len(operations):
            if not batch.paths.running[0]:
                start = len(operations) - 1
            stop = max(int(np.searchsorted(work, (work[start - 1] if start else 0) + budget)), start + 1)
            if stop == start + 1:
                yield from (part[None] for part in in_parts(operations[start], budget))
            else:
                yield operations[start:stop]
            start = stop

    def _check_finished(self, batch: Batch) -> None:
        """Refuses a batch that reached the end with paths still running, or with results that are not finite."""
        shared, paths, output = batch.shared, batch.paths, batch.output
        if self.open_ended:
            exits = rows_of(paths, slice(shared.exit_row, shared.exit_row + 1))
            if left := np.count_nonzero(exits == 0):
                raise never_leaves(self.program.system, f"{left} of {paths.size} paths", shared.end)
        if not sums_are_finite(output.histograms):
            self.run(paths.first, paths.size)  # with the records kept, a value that is not finite is blamed
            raise ModelError("The variables are too large for their squares to be summed. Rescale the model.")
        self._check_finite(shared, output.records.reshape(-1, paths.size), paths.first + np.arange(paths.size))

    def _check_finite(self, shared: Shared, values: Array, numbers: Array) -> None:
        """`values` has a column for each of the paths with these `numbers`."""
        if not np.isfinite(values).all():
            column = np.argmin(np.isfinite(values).all(axis=0))
            raise self._diagnose(shared, int(numbers[column]))

    def _diagnose(self, shared: Shared, path: int) -> ModelError:
        """Replays a path step by step, to name the place where it stops being finite."""
        program, system = self.program, self.program.system
        batch = self._batch(shared, path, 1, None)
        batch.output.records[:] = 0

        def values() -> dict[str, float]:
            return {**system.constants, **values_in(batch.paths, 0, program.frame)}

        for operation in one_by_one(self._timeline):
            check_cancelled()
            before = values()
            self._advance(batch, operation[None])
            carried_finite = np.isfinite(column_of(batch.paths, 0)[program.carried]).all()
            records_finite = operation[KIND] == STEPS or np.isfinite(batch.output.records).all()
            if not (carried_finite and records_finite):
                after = values()
                return system.blame(before | {name: after[name] for name in system.inputs}, operation[START])
        return system.blame(values(), shared.end)


def _empty_past(shared: Shared, count: int) -> Array:
    """A ring with a slot for each step that the longest delay spans."""
    times, delays = shared.step_times, shared.inputs.lag_delays
    slots = 0
    if len(delays):
        spanned = np.arange(len(times)) - np.searchsorted(times, times - delays.max())
        slots = int(spanned.max()) + BURST + _SPARE_SLOTS
    if slots * len(delays) * count * 8 > limits.RESULT_BYTES:
        raise ModelError(f"dt: a delay spans {slots:,} steps, too many to remember. Use a larger dt.")
    return np.zeros((slots, len(delays), count))
