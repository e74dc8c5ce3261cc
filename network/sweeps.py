"""Sweeps of a chain from Python: one block of paths at a time, and several blocks on threads."""

import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from stochepi import limits
from stochepi.errors import SolveError
from stochepi.expressions.tree import Point
from stochepi.io.interrupts import check_cancelled
from stochepi.montecarlo.batch import STEPS_PER_DRAW
from stochepi.native.code import address, shared_numbers
from stochepi.native.matrices import FLOAT
from stochepi.native.network_kernel import COLUMNS, activation_floats, aligned_floats, packed_network, scratch_floats
from stochepi.native.source import LANES
from stochepi.network.chain import STRIDE, Chain, slope_in
from stochepi.network.network_adjoint import Gradient, Sums, adjoint_floats, empty_gradient, transposed_network
from stochepi.network.sweep_kernel import PAIRS, Course, Layout, Space, draw_mirrored, sweep_backward, sweep_forward
from stochepi.numerics.arrays import Array, aligned_zeros
from stochepi.system.network import Network

T = TypeVar("T")
_NO_SLOPES = np.zeros((0, 0, COLUMNS))
_HEADROOM = 1.5  # the tape is this much longer than asked for, since the number of steps varies from run to run


class Weights:
    """A network as the kernels take it. It keeps alive the arrays that they point at."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.layers, self._arrays = packed_network(network)
        self.transposed, self._transposed_arrays = transposed_network(network)


class Block:
    """COLUMNS paths of a chain. Call `forward`, and then perhaps `backward`."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.taken = chain, 0
        self._w = aligned_zeros((len(chain.frame.rows), STRIDE), np.float64)
        self._p = shared_numbers([0.0] * len(chain.frame.shared), [*chain.forward, *chain.backward])
        self._constants = list(chain.frame.shared)[3:]  # after the clocks
        self._given: Array = np.zeros((0, len(chain.rows.given), COLUMNS))
        self._made_for: tuple[object, int] = (None, 0)

    def values(self, names: Iterable[str]) -> Array:
        """Some rows as they are now, over (name, column)."""
        return self._w[[self.chain.frame.rows[name] for name in names], :COLUMNS]

    def history(self, names: Iterable[str], operations: Array) -> Array:
        """Some taped rows before some `operations` of the last forward sweep, over (operation, name, column)."""
        rows = np.array([self.chain.frame.rows[name] for name in names])
        return np.asarray(self._space.tape[np.ix_(operations, rows)])

    def normals(self, steps: int, noises: int, seed: int, number: int) -> Array:
        """Given numbers over (step, row, column), whose first rows are the normals of the block with this `number`.

        The array is used again by the next call.
        """
        if len(self._given) < steps:
            self._given = aligned_zeros((int(steps * _HEADROOM), *self._given.shape[1:]), np.float64)
        paths = (number * PAIRS + np.arange(PAIRS)).astype(np.uint32)
        z = np.empty((STEPS_PER_DRAW * noises, LANES), np.float32)
        draw_mirrored(self._given[:steps], noises, z, np.uint64(seed), paths)
        return self._given[:steps]

    def forward(self, course: Course, weights: Weights, given: Array, start: Point, constants: Point) -> None:
        """Sweeps from the `start` of some carried and sampled rows. The others start at zero."""
        self._make_room(weights, len(course.stage))
        self._w[:] = 0
        for name, value in start.items():
            self._w[self.chain.frame.rows[name], :COLUMNS] = value
        self._p[3 : 3 + len(self._constants)] = [constants[name] for name in self._constants]
        self._last = course, weights, given
        self.taken = sweep_forward(self._layout, self._space, course, given, weights.layers)

    def backward(self, slopes: Point, *, given_slopes: Array = _NO_SLOPES) -> Gradient:
        """The gradient in the network of the sum over paths of some final rows times their `slopes`.

        The slopes in the given numbers are added to `given_slopes`, which has their shape.
        """
        sums, gradient = empty_gradient(self._last[1].network)
        self._sweep_back(slopes, sums, given_slopes)
        return gradient

    def slopes_in_given(self, slopes: Point) -> Array:
        """Those of `backward` alone, which is quicker."""
        given_slopes = np.zeros_like(self._last[2])
        self._sweep_back(slopes, Sums(0, 0, 0, 0), given_slopes)
        return given_slopes

    def _sweep_back(self, slopes: Point, sums: Sums, given_slopes: Array) -> None:
        (course, weights, given), layout = self._last, self._layout
        self._w[layout.to_slopes :] = 0
        for name, value in slopes.items():
            self._w[self.chain.frame.rows[slope_in(name)], :COLUMNS] = value
        layers, back = weights.layers, weights.transposed
        sweep_backward(layout, self._space, course, given, layers, back, sums, self.taken, given_slopes)

    def _make_room(self, weights: Weights, operations: int) -> None:
        layers, states = weights.layers, weights.network.features.states
        shape = states, layers.features, layers.width
        if shape == self._made_for[0] and operations <= self._made_for[1]:
            return
        length, rows = int(operations * _HEADROOM), self.chain.rows
        size = length * (8 * COLUMNS * (len(rows.taped) + len(rows.given)) + FLOAT * activation_floats(layers))
        if size > limits.TAPE_BYTES:
            raise SolveError(
                f"Gradients through {operations:,} steps of {len(states):,} states would take {size / 1e9:.1f} GB for "
                f"each thread, over the limit of {limits.TAPE_BYTES / 1e9:g} GB. Merge groups, or shorten the horizon."
            )
        self._made_for, self._layout = (shape, length), _layout_of(self.chain, states)
        self._space = Space(
            w=self._w,
            p=self._p,
            tape=aligned_zeros((length, len(rows.taped), COLUMNS), np.float64),
            activations=aligned_floats(length * activation_floats(layers)).reshape(length, -1),
            forward_scratch=aligned_floats(scratch_floats(layers)),
            backward_scratch=aligned_floats(adjoint_floats(layers)),
            owed=np.zeros((length, len(rows.lags), COLUMNS)),
        )


def _layout_of(chain: Chain, network_states: Sequence[str]) -> Layout:
    rows, row_of = chain.rows, chain.frame.rows
    return Layout(
        forward=np.array([address(code) for code in chain.forward], np.int64),
        backward=np.array([address(code) for code in chain.backward], np.int64),
        carried=len(rows.carried),
        taped=len(rows.taped),
        to_slopes=row_of[slope_in(rows.carried[0])],
        alive=row_of[chain.alive] if chain.alive else -1,
        lag_sources=np.array([row_of[name] for name in rows.lags.values()], np.int64),
        network_places=np.array([row_of[name] * STRIDE for name in (*network_states, *rows.outputs)], np.int64),
    )


def pair_means(values: Array) -> Array:
    """Over whole blocks, the mean of each path and its mirror image, which are independent of the other pairs."""
    return np.asarray(values.reshape(-1, 2, PAIRS).mean(axis=1).ravel())


class Sweeper:
    """Runs a task for each of several blocks. Which thread takes which changes no result."""

    def __init__(self, chain: Chain, pool: ThreadPoolExecutor, threads: int) -> None:
        self.chain, self._pool, self._threads, self._blocks = chain, pool, threads, list[Block]()

    def map(self, task: Callable[[Block, int], T], numbers: Sequence[int]) -> list[T]:
        """`task(block, number)` for each number. The caller's thread takes its share, and so hears Ctrl-C."""
        # The first call compiles the kernels, which is done in one thread.
        threads = min(self._threads if self._blocks else 1, len(numbers))
        self._blocks += [Block(self.chain) for _ in range(max(threads, 1) - len(self._blocks))]
        waiting, results = collections.deque(enumerate(numbers)), dict[int, T]()

        def work(block: Block) -> None:
            with np.errstate(all="ignore"):  # callers look for what is not finite
                while job := _next_of(waiting):
                    check_cancelled()
                    results[job[0]] = task(block, job[1])

        others = [self._pool.submit(work, block) for block in self._blocks[1:threads]]
        try:
            work(self._blocks[0])
        finally:
            waiting.clear()
            wait(others)
        for other in others:
            other.result()
        return [results[k] for k in range(len(numbers))]


def _next_of(waiting: collections.deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@contextlib.contextmanager
def sweeper_of(chain: Chain, threads: int) -> Iterator[Sweeper]:
    """One whose threads last as long as the `with` block."""
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        yield Sweeper(chain, pool, threads)
