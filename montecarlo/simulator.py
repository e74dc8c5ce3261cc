"""One scenario, ready to run: any range of its paths can be computed anywhere, with the same bits."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError, SolveError
from stochepi.expressions.tree import PHASE, TIME, evaluate
from stochepi.montecarlo import sri2
from stochepi.montecarlo.driver import BURST, FIRST_STATE, Batch, advance, refresh_inputs
from stochepi.montecarlo.gillespie import JUMP_ROWS, Jumps, jump_until
from stochepi.montecarlo.histogram import Tally, empty_tally
from stochepi.montecarlo.philox import normals
from stochepi.montecarlo.program import Program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.timeline import COUNT, INDEX, KIND, START, STEPS, WIDTH, step_times
from stochepi.montecarlo.workers import check_cancelled
from stochepi.native.inputs import Inputs, pack_inputs
from stochepi.native.jit import address
from stochepi.native.source import LANES, STRIDE
from stochepi.numerics.arrays import Array
from stochepi.system.system import System

_BATCH_BYTES = 1_200_000  # about half of it is in use at a time, which fits a level-2 cache
_SLICE_WORK = 300_000_000  # rows times path-steps between returns to Python, where Ctrl-C is heard


@dataclass(frozen=True)
class Study:
    """A program with its numbers."""

    system: System
    program: Program
    operations: Array
    times: Array
    seed: int
    sampler: Sampler
    exits: bool = False
    open_ended: bool = False  # every path must exit
    coupled: bool = False

    @property
    def reported(self) -> list[str]:
        """The variables that are recorded over time."""
        return list(self.program.reported)

    @property
    def finals(self) -> list[str]:
        """The numbers that each path ends with."""
        return list(self.program.finals)

    @property
    def whole(self) -> list[str]:
        """The variables that are integers."""
        return list(self.system.model.states) if self.program.method == "gillespie" else []

    def fingerprint(self) -> list[Any]:
        """All that decides the results."""
        inputs = self._inputs()
        return [
            dataclasses.astuple(self.program),
            self.system.constants,
            repr(self.system.model),
            inputs,
            self.operations,
            self.seed,
            self.sampler.fingerprint(),
        ]

    def run(self, first: int, count: int, tally: Tally | None = None) -> tuple[Array, Array]:
        """Records over (time, variable, path), unless they go to `tally`, and finals over (final, path)."""
        inputs, sink = self._inputs(), tally or empty_tally(np.zeros((0, 2)), np.zeros((0, 2), np.int64))
        footprint = len(self.program.frame.rows) * STRIDE * 8 + len(self.program.frame.normals) * LANES * 16
        size = LANES << max((_BATCH_BYTES // footprint).bit_length() - 1, 0)
        records, ends = [], []
        for start in range(first, first + count, size):
            batch = self._batch(start, min(size, first + count - start), inputs, keep=tally is None)
            for operations in self._slices(batch):
                check_cancelled()
                self._advance(batch, inputs, sink, operations)
                self._check(batch, inputs, self._columns(batch, slice(FIRST_STATE, self.program.carried)))
            if self.open_ended and (
                left := int((self._columns(batch, slice(batch.exit_row, batch.exit_row + 1)) == 0).sum())
            ):
                raise SolveError(
                    f"{left} of {batch.size} paths had not left the domain by t = {self.operations[-1, START]:.3g}, "
                    "so the cost may have no end. Add a horizon or a discount, or use a larger dt."
                )
            if np.isnan(sink.moments).any() or np.isinf(sink.moments[:, :3]).any():
                self.run(start, batch.size)
                raise ModelError("The variables are too large for their squares to be summed. Rescale the model.")
            self._check(batch, inputs, batch.records.reshape(-1, batch.size))
            records.append(batch.records)
            ends.append(batch.ends)
        return np.concatenate(records, axis=2), np.concatenate(ends, axis=1)

    def _inputs(self) -> Inputs:
        return pack_inputs(self.system, self.program.frame.rows, self.system.constants)

    def _batch(self, first: int, count: int, inputs: Inputs, keep: bool) -> Batch:
        program, rows = self.program, self.program.frame.rows
        size, noises = -(-count // LANES), len(program.frame.normals)
        drawn = self.sampler.draw(self.seed, first, count)
        initial = dict(zip(self.system.model.states, self.system.start(self.system.constants | drawn), strict=True))
        blocks = _aligned((size, len(rows), STRIDE), np.float64)
        for name, value in {**program.starts, **initial, **drawn}.items():
            blocks[:, rows[name], :LANES] = np.resize(value, (size, LANES)) if np.ndim(value) else value
        if program.method == "gillespie":
            blocks[:, rows["@clock"]] = -1
            for name, value in initial.items():
                if np.any(value % 1):
                    raise ModelError(
                        f'initial value of {name!r}: method="gillespie" needs a whole number of individuals.'
                    )
        times, slots = np.zeros(0), 0
        if len(inputs.lags):
            times = step_times(self.operations)
            reach = np.arange(len(times)) - np.searchsorted(times, times - inputs.lag_delays.max())
            slots = int(reach.max()) + BURST + 4
            if slots * len(inputs.lags) * count * 8 > limits.RESULT_BYTES:
                raise ModelError(f"dt: a delay spans {slots:,} steps, too many to remember. Use a larger dt.")
        return Batch(
            blocks=blocks,
            normals=_aligned((size, noises * (12 if self.coupled else 4), LANES), np.float32),
            paths=(first + np.arange(size * LANES)).astype(np.uint32),
            first=first,
            size=count,
            running=np.array([count]),
            saved=np.zeros((size, len(initial), STRIDE)),
            spare=_aligned(blocks.shape[1:], np.float64),
            past=np.zeros((slots, len(inputs.lags), count)),
            step_times=times,
            p=np.array([0.0, 0.0, 0.0, *self.system.constants.values()]),
            seed=np.uint64(self.seed),
            noises=noises,
            coupled=self.coupled,
            exit_row=rows["@exit"] if self.exits else 0,
            step=address(program.step) if program.step else 0,
            observe=address(program.observe),
            events=np.array([address(event) for event in program.events], np.int64),
            reported=np.array(list(program.reported.values()), np.int64),
            finals=np.array(list(program.finals.values()), np.int64),
            records=np.empty((len(self.times) * keep, len(program.reported), count)),
            ends=np.empty((len(program.finals), count)),
        )

    def _slices(self, batch: Batch) -> Iterator[Array]:
        operations = self.operations
        work = np.cumsum(np.where(operations[:, KIND] == STEPS, operations[:, COUNT], 1))
        start, budget = 0, _SLICE_WORK // (batch.blocks.size + batch.normals.size)
        while start < len(operations):
            start = start if batch.running[0] else len(operations) - 1
            stop = max(int(np.searchsorted(work, work[start] + budget)), start + 1)
            yield operations[start:stop]
            start = stop

    def _advance(self, batch: Batch, inputs: Inputs, tally: Tally, operations: Array) -> None:
        if self.program.method not in ("gillespie", "sri2"):
            advance(batch, inputs, tally, operations)
            return
        for op in operations:
            if op[KIND] != STEPS:
                advance(batch, inputs, tally, op[None])
            elif self.program.method == "gillespie":
                self._jump(batch, inputs, op[START], op[START] + op[COUNT] * op[WIDTH])
            else:
                for step in _single_steps(op):
                    self._propose(batch, inputs, step)
                    advance(batch, inputs, tally, step[None])

    def _jump(self, batch: Batch, inputs: Inputs, start: float, stop: float) -> None:
        program, flows, rows = self.program, self.system.equations.flows, self.program.frame.rows
        changes = np.zeros((len(flows), max(len(flow.change) for flow in flows), 2), np.int64)
        for k, flow in enumerate(flows):
            changes[k, : len(flow.change)] = [(rows[name], change) for name, change in flow.change.items()]
        longest = 0.0 if program.steady else self.operations[-1, START] / 200
        integrals = np.array(program.integrals, np.int64)
        jumps = Jumps(
            address(program.terms), batch.step, changes, rows[JUMP_ROWS[0]], rows["@term0"], integrals, longest
        )
        batch.p[1] = (start + stop) / 2
        while (
            status := jump_until(jumps, inputs, batch.blocks, batch.paths, batch.size, batch.p, batch.seed, stop)
        ) == -2:
            check_cancelled()
            if batch.blocks[:, rows["@draws"]].max() > limits.JUMPS:
                raise ModelError(
                    f'method="gillespie": a path made over {limits.JUMPS:,} jumps by t = {batch.p[0]:.4g}. '
                    'Check that nothing grows without bound, or use method="euler" with noise="demographic".'
                )
        if status >= 0:
            values = self._values(batch, status) | {TIME.name: batch.p[0], PHASE.name: batch.p[1]}
            for flow in flows:
                if (rate := evaluate(self.system.close(flow.rate), values)) < 0:
                    raise ModelError(
                        f"{flow.place}: its rate is {rate:g} at t = {batch.p[0]:g}. A jump's rate cannot be negative."
                    )
            raise self.system.blame(values, batch.p[0])

    def _propose(self, batch: Batch, inputs: Inputs, step: Array) -> None:
        states, rows, m, k = self.system.model.states, self.program.frame.rows, batch.noises, int(step[INDEX])
        floor = np.array([-np.inf if name in self.system.equations.signed else 0 for name in states])
        terms = slice(rows["@term0"], rows["@term0"] + len(states) * (m + 1))
        propose = sri2.proposer(self.program.terms, slice(FIRST_STATE, FIRST_STATE + len(states)), terms, floor)
        z, target = (normals(self.seed, batch.first, batch.size, m, k * m), rows[f"@next.{next(iter(states))}"])
        batch.p[:2] = step[START], step[START] + step[WIDTH] / 2
        refresh_inputs(batch, inputs, k)
        for i in range(batch.size):
            check_cancelled()
            column = batch.blocks[i // LANES, :, i % LANES]
            random = np.random.default_rng([self.seed, batch.first + i, k])
            column[target : target + len(states)] = propose(column, batch.p, step[START], step[WIDTH], z[i], random)

    def _columns(self, batch: Batch, rows: slice) -> Array:
        part = batch.blocks[:, rows, :LANES]
        return part.transpose(1, 0, 2).reshape(part.shape[1], -1)[:, : batch.size]

    def _values(self, batch: Batch, column: int) -> dict[str, Any]:
        values = batch.blocks[column // LANES, :, column % LANES]
        return self.system.constants | dict(zip(self.program.frame.rows, values.tolist(), strict=True))

    def _check(self, batch: Batch, inputs: Inputs, values: Array) -> None:
        """If a column is not finite, replays its path step by step to name the place."""
        if np.isfinite(values).all():
            return
        path = int(batch.paths[np.argmin(np.isfinite(values).all(axis=0))])
        single = self._batch(path, 1, inputs, keep=True)
        single.records[:] = 0
        sink = empty_tally(np.zeros((0, 2)), np.zeros((0, 2), np.int64))
        for op in self.operations:
            for step in _single_steps(op) if op[KIND] == STEPS else [op]:
                before = self._values(single, 0)
                self._advance(single, inputs, sink, step[None])
                carried = single.blocks[0, FIRST_STATE : self.program.carried, 0]
                if not (np.isfinite(carried).all() and (op[KIND] == STEPS or np.isfinite(single.records).all())):
                    after = self._values(single, 0)
                    raise self.system.blame(before | {k: after[k] for k in self.system.inputs}, step[START])
        raise self.system.blame(self._values(single, 0), self.operations[-1, START])


def _single_steps(op: Array) -> Iterator[Array]:
    for k in range(int(op[COUNT])):
        yield np.array([STEPS, op[INDEX] + k, 1, op[START] + k * op[WIDTH], op[WIDTH]])


def _aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return np.asarray(raw[start : start + size].view(dtype).reshape(shape))
