"""Paths of a problem's stand-in under a network: what they come to, where they go, and the gradient of their mean."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from stochepi.expressions.tree import Expr, evaluate_all, names_in
from stochepi.expressions.variables import PHASE, TIME
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.stopping import COST
from stochepi.native.network_kernel import COLUMNS
from stochepi.network.network_adjoint import Gradient
from stochepi.network.policy_chain import OVERREACH, control_formulas, scale_variable
from stochepi.network.stand_in import STEP_STAGE, TAIL, StandIn
from stochepi.network.sweep_kernel import Course
from stochepi.network.sweeps import Block, Sweeper, Weights
from stochepi.network.time_grid import Pace, course_of, nodes_of, steps_between
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.network import Network

T = TypeVar("T")
_MORE_CAUTION = 1.4  # times the steps, each time that a path blows up
_MOST_VISITED, _FEWEST_TIMES = 30_000_000, 8  # a visit to a large model keeps fewer times, to hold so many numbers
_HARD = 1e-9  # a band that is this much narrower holds no path
_NUDGE = 1e-3  # of a decision's range: its slope is a difference over this, well above single precision's rounding


@dataclass(frozen=True)
class Candidate:
    """A policy in training."""

    network: Network
    knots: Array  # of its biases
    scales: Array  # as `squashed` takes them
    decisions: Array  # each as a share of the way through its range


class Ends(NamedTuple):
    """What some paths came to. Paths are last, and in each block those of the second half mirror the first."""

    cost: Array  # to minimise
    overreach: Array
    soft: Array  # over (outcome, path), for the means that constraints read
    hard: Array
    alive: Array  # the share of each that had not left by the end
    gaps: Array  # over (band, 3, path)


class Slopes(NamedTuple):
    """The gradient of a mean over paths."""

    network: Gradient
    decisions: Array


class Visit(NamedTuple):
    """Where some paths went."""

    times: Array  # at which each step started
    steps: Array  # its length
    values: dict[str, Numbers]  # over (time, path): the states, controls and lags; and the constants and the clocks
    alive: Array  # over (time, path)


class TrainingPaths:
    """Blocks of paths are named by numbers. The same numbers give the same noise, and `fresh` gives unused ones."""

    def __init__(self, stand_in: StandIn, sweeper: Sweeper, sampler: Sampler, seed: int) -> None:
        self.stand_in, self._sweeper, self._sampler, self._seed = stand_in, sweeper, sampler, seed
        # Training lowers all three as it goes. The last is by how much each state's start is blurred, for gradients.
        self.widths, self.tail, self.blur = np.ones(len(stand_in.bands)), 0.0, np.zeros(len(stand_in.states))
        self.caution, self.most_caution = 1.0, 1.0  # see `_until_finite`
        self._used, self._schedule = 0, stand_in.system.schedule()
        self._known_breaks: tuple[object, Array] = (None, np.zeros(0))
        self._ranges = np.array(list(stand_in.objective.decisions.values())).reshape(-1, 2)
        initials = (state.initial for state in stand_in.system.equations.states.values())
        self._start_varies = not names_in(initials).isdisjoint([*stand_in.sampled, *stand_in.objective.decisions])
        self.spans = np.diff(self._ranges)[:, 0]

    def fresh(self, paths: int) -> range:
        """The numbers of enough new blocks for so many paths."""
        first, self._used = self._used, self._used - (-paths // COLUMNS)
        return range(first, self._used)

    def chosen(self, decisions: Array) -> dict[str, float]:
        """The values of the decisions, by name."""
        low, high = self._ranges.T
        return dict(zip(self.stand_in.objective.decisions, (low + decisions * (high - low)).tolist(), strict=True))

    def shares_of(self, chosen: Mapping[str, float]) -> Array:
        """The reverse of `chosen`."""
        (low, high), values = self._ranges.T, np.array([chosen[name] for name in self.stand_in.objective.decisions])
        return np.asarray(np.clip((values - low) / np.where(high > low, high - low, 1), 0, 1))

    def constants(self, candidate: Candidate, hard: bool = False) -> dict[str, float]:
        """All that the paths share."""
        widths = self.widths * (_HARD if hard else 1)
        return {
            **self.stand_in.system.constants,
            **self.chosen(candidate.decisions),
            TAIL.name: 0.0 if hard else self.tail,
            **{scale_variable(k): scale for k, scale in enumerate(candidate.scales.tolist())},
            **{band.width: width for band, width in zip(self.stand_in.bands, widths.tolist(), strict=True)},
        }

    def breaks(self, constants: Mapping[str, float], end: float) -> Array:
        """The breakpoints, which decisions may move."""
        key = end, [constants[name] for name in sorted(self._schedule.names)]
        if key != self._known_breaks[0]:
            self._known_breaks = key, self._schedule.times(constants, end)
        return self._known_breaks[1]

    def ends(self, candidate: Candidate, pace: Pace, blocks: Sequence[int], *, hard: bool = True) -> Ends:
        """With `hard`, thresholds are as the user wrote them."""
        return self._until_finite(lambda: self._ends_at(candidate, pace, blocks, hard), lambda ends: ends.cost)

    def _ends_at(self, candidate: Candidate, pace: Pace, blocks: Sequence[int], hard: bool) -> Ends:
        run, weights = self._run(candidate, pace, hard), Weights(candidate.network)

        def task(block: Block, number: int) -> Array:
            self._forward(block, run, weights, self._normals(block, run, number), number)
            return block.values(self._end_rows)

        return self._ends(self._sweeper.map(task, blocks))

    def _until_finite(self, sweep: Callable[[], T], values_of: Callable[[T], Array]) -> T:
        """Sweeps again while paths blow up, and from then on takes shorter steps, up to `most_caution` times as many.

        A long step can throw a signed state to a side from which it never returns, as true paths would not.
        """
        while True:
            result = sweep()
            with np.errstate(all="ignore"):
                if np.isfinite(np.square(values_of(result)).sum()) or self.caution >= self.most_caution:
                    return result
            self.caution *= _MORE_CAUTION

    def slopes(
        self, candidate: Candidate, pace: Pace, blocks: Sequence[int], prices: Array
    ) -> tuple[Ends, list[Slopes]]:
        """The gradient, for each block, of the mean of `prices` times the cost, the overreach and the soft outcomes."""
        return self._until_finite(lambda: self._slopes_at(candidate, pace, blocks, prices), lambda both: both[0].cost)

    def _slopes_at(
        self, candidate: Candidate, pace: Pace, blocks: Sequence[int], prices: Array
    ) -> tuple[Ends, list[Slopes]]:
        inside = dataclasses.replace(candidate, decisions=np.clip(candidate.decisions, 2 * _NUDGE, 1 - 2 * _NUDGE))
        run, weights = self._run(inside, pace, False), Weights(candidate.network)
        nudge = _NUDGE if blocks[0] // len(blocks) % 2 else -_NUDGE  # each side in turn, so that the errors cancel
        nudged = [
            self._run(dataclasses.replace(inside, decisions=inside.decisions + nudge * unit), pace, False, run.counts)
            for unit in np.eye(len(inside.decisions))
        ]
        priced = self._end_rows[: len(prices)]

        def task(block: Block, number: int) -> tuple[Array, Slopes]:
            normals = self._normals(block, run, number)
            self._forward(block, run, weights, normals, number)
            values = block.values(self._end_rows)
            gradient = block.backward(dict(zip(priced, prices / COLUMNS, strict=True)))
            of_decisions = np.zeros(len(nudged))
            for k, other in enumerate(nudged):
                if other.counts is run.counts:  # or else two breakpoints have just met
                    self._forward(block, other, weights, normals, number)
                    of_decisions[k] = prices @ (block.values(priced) - values[: len(prices)]).mean(axis=1) / nudge
            return values, Slopes(gradient, of_decisions)

        results = self._sweeper.map(task, blocks)
        return self._ends([values for values, _ in results]), [slopes for _, slopes in results]

    def visit(self, candidate: Candidate, pace: Pace, shifts: Array, most_times: int) -> Visit:
        """At up to so many of the steps, until the last path has left.

        There is a fresh block for each row of `shifts`, which are added to the outputs.
        """
        return self._until_finite(lambda: self._visit_at(candidate, pace, shifts, most_times), self.states_of)

    def states_of(self, visit: Visit) -> Array:
        """Over (time, path, state)."""
        return np.stack([visit.values[name] for name in self.stand_in.states], axis=-1)

    def _visit_at(self, candidate: Candidate, pace: Pace, shifts: Array, most_times: int) -> Visit:
        run, stand_in, network = self._run(candidate, pace, True), self.stand_in, candidate.network
        blocks, hidden = self.fresh(len(shifts) * COLUMNS), np.zeros(2 * network.width)
        rows = self._sweeper.chain.rows
        names = [*stand_in.states, *rows.lags, *rows.outputs, *([stand_in.alive] if stand_in.alive else [])]
        steps = np.flatnonzero(run.course.stage == STEP_STAGE)

        def taken(block: Block, number: int) -> int:
            shifted = dataclasses.replace(
                network, biases=network.biases + np.append(hidden, shifts[number - blocks[0]])
            )
            self._forward(block, run, Weights(shifted), self._normals(block, run, number), number)
            return block.taken

        steps = steps[steps < max(self._sweeper.map(taken, blocks))] if stand_in.alive else steps
        most_times = min(most_times, max(_MOST_VISITED // (len(names) * len(blocks) * COLUMNS), _FEWEST_TIMES))
        kept = steps[np.unique(np.linspace(0, len(steps) - 1, most_times).round().astype(int))]

        def task(block: Block, number: int) -> Array:
            last = taken(block, number) - 1
            history = block.history(names, np.minimum(kept, last))
            history[kept > last, -1] = 0  # only paths that have left end early
            return history

        history = np.concatenate(self._sweeper.map(task, blocks), axis=-1)
        times = run.course.time[kept]
        drawn = [self._drawn(number) for number in blocks]
        values: dict[str, Numbers] = {**run.constants, **dict(zip(names, history.transpose(1, 0, 2), strict=True))}
        values |= {name: np.concatenate([some[name] for some in drawn]) for name in rows.sampled}
        values |= {TIME.name: times[:, None], PHASE.name: run.course.phase[kept, None]}
        controls = {name: stand_in.system.close(tree) for name, tree in self._controls.items()}
        values |= dict(zip(controls, evaluate_all(controls.values(), values), strict=True))
        alive = history[:, -1] if stand_in.alive else np.ones_like(history[:, 0])
        return Visit(times, np.diff(times, append=times[-1] + run.course.step[kept[-1]]), values, alive)

    @functools.cached_property
    def _controls(self) -> dict[str, Expr]:
        return control_formulas(self.stand_in).controls

    @functools.cached_property
    def _end_rows(self) -> list[str]:
        stand_in = self.stand_in
        sums = [row for band in stand_in.bands for row in band.sums]
        return [
            COST.name,
            OVERREACH.name,
            *stand_in.means,
            *stand_in.means.values(),
            *sums,
            stand_in.alive or COST.name,
        ]

    def _ends(self, of_blocks: Sequence[Array]) -> Ends:
        values, count = np.concatenate(of_blocks, axis=1), len(self.stand_in.means)
        (cost, overreach), soft, hard, gaps = np.split(values[:-1], [2, 2 + count, 2 + 2 * count])
        alive = values[-1] if self.stand_in.alive else np.ones_like(cost)
        return Ends(cost, overreach, soft, hard, alive, gaps.reshape(-1, 3, len(cost)))

    def _run(self, candidate: Candidate, pace: Pace, hard: bool, counts: Array | None = None) -> "_Run":
        constants, pace = self.constants(candidate, hard), pace.finer(self.caution)
        breaks = self.breaks(constants, pace.end)
        if counts is None or len(counts) != len(breaks) + 1:
            counts = steps_between(pace, breaks)
        course = course_of(self.stand_in.system, constants, nodes_of(pace, breaks, counts), candidate.knots)
        return _Run(constants, course, counts, None if self._sampler.sampled else self._start(constants), not hard)

    def _start(self, constants: Mapping[str, Numbers]) -> dict[str, Numbers]:
        initial = (
            self.stand_in.system.initial_state(constants)
            if self._start_varies
            else self.stand_in.system.equations.start
        )
        return {**{name: initial[name] for name in self.stand_in.states}, **self.stand_in.starts}

    def _drawn(self, number: int) -> dict[str, Array]:
        return self._sampler.draw(self._seed, number * COLUMNS, COLUMNS)

    def _normals(self, block: Block, run: "_Run", number: int) -> Array:
        return block.normals(int(run.counts.sum()), len(self.stand_in.normals), self._seed, number)

    def _forward(self, block: Block, run: "_Run", weights: Weights, normals: Array, number: int) -> None:
        start = run.start or self._start({**run.constants, **(drawn := self._drawn(number))}) | drawn
        if run.is_soft and self.blur.any():
            offsets = (
                np.random.default_rng([self._seed, number]).uniform(-1, 1, (len(self.blur), COLUMNS))
                * self.blur[:, None]
            )
            start = start | {
                name: start[name] + offset for name, offset in zip(self.stand_in.states, offsets, strict=True)
            }
        block.forward(run.course, weights, normals, start, run.constants)


class _Run(NamedTuple):
    """What the blocks of one sweep share."""

    constants: dict[str, float]
    course: Course
    counts: Array  # of the steps between breakpoints
    start: dict[str, Numbers] | None  # None if it is drawn for each path
    is_soft: bool
