"""The terms that raise the monotone operator M to second order, as a linear operator C for fixed controls.

For a diffusion they take back the diffusion that M adds, under van Albada's limiter. The limiter is
frozen at the present value, which makes them linear. For jumps they read the value by cubics in place of lines.
"""

from typing import NamedTuple

from stochepi.native.instructions import Pointer, pointer, select
from stochepi.native.jit import inline, inner, kernel
from stochepi.numerics.arrays import Array
from stochepi.pde.grid import COLUMNS, FIRST, SIZE, STOP, STRIDE
from stochepi.pde.jumps import Landings, add_gains
from stochepi.pde.smoothing import LinearSystem


class SecondOrderTerms(NamedTuple):
    """C, over flat arrays."""

    real: Array  # whether each axis has drift and diffusion, and not jumps
    diffusion: Array  # over (axis, node): what the model itself has
    shares: Array  # over (axis, behind or here or ahead, node): the weights of three second differences
    landings: Landings
    rates: Array  # over (jump, node)


@inline
def _agreement(a: float, b: float) -> float:
    """Van Albada's limiter: 1 where two second differences agree, less as they part, and 0 across a sign."""
    share: float = select(a * b > 0, 2 * a * b / (a * a + b * b), 0.0)
    return share


@inline
def limited(a: float, b: float) -> float:
    """The mean of two second differences, as far as they agree."""
    return _agreement(a, b) * (a + b) / 2


@inline
def bend(v: Pointer, at: int, step: int) -> float:
    """The second difference."""
    result: float = (v[at - step] - v[at]) + (v[at + step] - v[at])
    return result


@inline
def three_centres(index: int, size: int, step: int) -> tuple[int, int, int]:
    """The offsets of the second differences behind, at and ahead of a node. An end has none, so they look inward."""
    here = step if index == 0 else -step if index == size - 1 else 0
    return here + (step if index <= 1 else -step), here, here + (-step if index >= size - 2 else step)


@inner
def _freeze_run(
    terms: SecondOrderTerms, system: LinearSystem, values: Array, axis: int, node: int, n: int, index: int
) -> None:
    column, width = axis + COLUMNS - len(terms.real), system.weights.shape[1]
    step = system.layout[STRIDE, column]
    behind, here, ahead = three_centres(index, system.layout[SIZE, column], step)
    v, w = pointer(values, node), pointer(system.weights, node * width + 2 * axis)
    diffusion, shares = pointer(terms.diffusion[axis], node), terms.shares[axis]
    of_behind, of_here, of_ahead = pointer(shares[0], node), pointer(shares[1], node), pointer(shares[2], node)
    for i in range(n):
        down, up, own = 1.0 * w[i * width], 1.0 * w[i * width + 1], 1.0 * diffusion[i]
        q, before, after = bend(v, i + here, step), bend(v, i + behind, step), bend(v, i + ahead, step)
        # M adds diffusion in two ways: to upwind the drift, and where wide offsets carry more than there is.
        upwind = _agreement(q, select(up > down, after, before)) * ((up + down) / 2 - max(own, 0.0)) / 2
        around = _agreement(q, (before + after) / 2) * max(-own, 0.0) / 2
        of_behind[i] = select(up > down, 0.0, upwind) + around / 2
        of_here[i] = upwind + around
        of_ahead[i] = select(up > down, upwind, 0.0) + around / 2


@inner
def _subtract_run(terms: SecondOrderTerms, system: LinearSystem, axis: int, node: int, n: int, index: int) -> None:
    column = axis + COLUMNS - len(terms.real)
    step = system.layout[STRIDE, column]
    behind, here, ahead = three_centres(index, system.layout[SIZE, column], step)
    e, out, shares = pointer(system.e, node), pointer(system.rhs, node), terms.shares[axis]
    of_behind, of_here, of_ahead = pointer(shares[0], node), pointer(shares[1], node), pointer(shares[2], node)
    for i in range(n):
        sides = of_behind[i] * bend(e, i + behind, step) + of_ahead[i] * bend(e, i + ahead, step)
        out[i] -= of_here[i] * bend(e, i + here, step) + sides


@inline
def run_length(column: int, index: int, size: int, most: int) -> int:
    """How many nodes of a row lie alike along a column. In the row itself, two at each end lie unlike any other."""
    if column < COLUMNS - 1:
        return most
    return min(most, size - 2 - index) if 2 <= index < size - 2 else 1


@kernel
def sweep(terms: SecondOrderTerms, system: LinearSystem, freeze_at: Array, line: Array, first: int, stop: int) -> None:
    """Over a slab, freezes the limiter at the value `freeze_at`; or if that is empty, subtracts C e from rhs."""
    layout, d = system.layout, len(terms.real)
    begin, n, solid = layout[FIRST, 2], layout[STOP, 2] - layout[FIRST, 2], d == COLUMNS
    for i0 in range(first if solid else 0, stop if solid else 1):
        for i1 in range(layout[FIRST, 1] if solid else first, layout[STOP, 1] if solid else stop):
            node, index = i0 * layout[STRIDE, 0] + i1 * layout[STRIDE, 1] + begin, (i0, i1, begin)
            for axis in range(d):
                column, done = axis + COLUMNS - d, 0
                while done < n and terms.real[axis]:
                    at = index[column] + done
                    count = run_length(column, at, layout[SIZE, column], n - done)
                    if len(freeze_at):
                        _freeze_run(terms, system, freeze_at, axis, node + done, count, at)
                    else:
                        _subtract_run(terms, system, axis, node + done, count, at)
                    done += count
            gain, out = pointer(line[1], 0), pointer(system.rhs, node)
            for jump in range(0 if len(freeze_at) or n == 0 else len(terms.rates)):
                for i in range(n):
                    gain[i] = 0
                add_gains(gain, 1.0, terms.landings.cubic, jump, system.e, layout, index, n, line[0])
                add_gains(gain, -1.0, terms.landings.linear, jump, system.e, layout, index, n, line[0])
                rate = pointer(terms.rates[jump], node)
                for i in range(n):
                    out[i] += rate[i] * gain[i]
