"""The generator of a jump process on a grid: Σ rate·(v(x + change) - v(x)).

Where x + change is no node, v is read there by interpolation. Read linearly, the generator is that of a Markov chain
on the nodes, so the scheme is monotone. Read by cubics, it is of third order, and leans towards the side that each
jump goes to, which keeps it stable. Where nodes are 1 apart both are exact. A jump past an edge ends on that edge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochepi.native.instructions import Pointer, pointer
from stochepi.native.jit import inner
from stochepi.numerics.arrays import Array
from stochepi.pde.grid import COLUMNS, SIZE, STRIDE, Grid
from stochepi.pde.smoothing import LinearSystem
from stochepi.pde.stencils import CUBIC, LINEAR, TAPS, Stencil, after_step, packed

Change = tuple[int, ...]  # what a jump does to each axis


class Landings(NamedTuple):
    """Where each jump lands from each node, as stencils over (jump, column of the layout, index)."""

    linear: Stencil
    cubic: Stencil


def landings(grid: Grid, changes: Sequence[Change]) -> Landings:
    """Those of some jumps on a grid."""
    return Landings(_landing(grid, changes, LINEAR), _landing(grid, changes, CUBIC))


def _landing(grid: Grid, changes: Sequence[Change], taps: int) -> Stencil:
    length = max(grid.shape)
    first = np.zeros((len(changes), COLUMNS, length), np.int64)
    weights = np.zeros((*first.shape, TAPS))
    for k, change in enumerate(changes):
        stencils = [after_step(axis.nodes, step, taps) for axis, step in zip(grid.axes, change, strict=True)]
        first[k], weights[k] = packed(stencils, length)
    return Stencil(first, weights)


def links_needed(changes: Sequence[Change]) -> int:
    """The most nodes that the jumps from one node can be shared among, apart from its neighbours along the axes."""
    count = 0
    for change in changes:
        moved = sum(step != 0 for step in change)
        count += 2**moved - (1 + moved if max(map(abs, change)) == 1 else 0)
    return count


@inner
def add_gains(
    out: Pointer,
    factor: float,
    landing: Stencil,
    jump: int,
    values: Array,
    layout: Array,
    index: tuple[int, int, int],
    n: int,
    line: Array,
) -> None:
    """Adds `factor` times v(x + change) - v(x) for `n` nodes from `index` on.

    Only differences of v are summed: among a billion people, one changes it by little more than rounding.
    """
    starts, weights, (i0, i1, i2), last = landing.first[jump], landing.weights[jump], index, layout[SIZE, 2] - 1
    v, across = pointer(values, i0 * layout[STRIDE, 0] + i1 * layout[STRIDE, 1]), pointer(line, 0)
    begin = starts[2, i2]
    length = min(starts[2, i2 + n - 1] + TAPS, last + 1) - begin
    for j in range(length + TAPS):
        across[j] = 0
    for a in range(TAPS):
        for b in range(TAPS if weights[0, i0, a] != 0 else 0):
            weight, j0, j1 = weights[0, i0, a] * weights[1, i1, b], starts[0, i0] + a, starts[1, i1] + b
            if weight != 0 and (j0 != i0 or j1 != i1):
                other = pointer(values, j0 * layout[STRIDE, 0] + j1 * layout[STRIDE, 1] + begin)
                for j in range(length):
                    across[j] += weight * (other[j] - v[begin + j])
    start, w = pointer(starts[2], i2), pointer(weights[2], i2 * TAPS)
    for i in range(n):
        gain = 0.0
        for c in range(TAPS):
            j = start[i] + c
            gain += w[i * TAPS + c] * (v[min(j, last)] - v[i2 + i] + across[j - begin])
        out[i] += factor * gain


@inner
def add_chain(system: LinearSystem, landing: Stencil, rates: Array, index: tuple[int, int, int], n: int) -> None:
    """Shares each jump's rate among the nodes around its landing, for `n` nodes from `index` on."""
    layout, weights, links, targets = system.layout, system.weights, system.links, system.targets
    (i0, i1, i2), skipped = index, COLUMNS - weights.shape[1] // 2
    first = i0 * layout[STRIDE, 0] + i1 * layout[STRIDE, 1] + i2
    links[first : first + n] = 0
    for jump in range(len(rates)):
        rate, start, w = (
            pointer(rates[jump], first),
            pointer(landing.first[jump, 2], i2),
            pointer(landing.weights[jump, 2], i2 * TAPS),
        )
        for a in range(LINEAR):
            for b in range(LINEAR):
                share = landing.weights[jump, 0, i0, a] * landing.weights[jump, 1, i1, b]
                d0, d1 = landing.first[jump, 0, i0] + a - i0, landing.first[jump, 1, i1] + b - i1
                for i in range(n if share != 0 else 0):
                    for c in range(LINEAR):
                        weight, d2, node = rate[i] * share * w[i * TAPS + c], start[i] + c - i2 - i, first + i
                        distance = abs(d0) + abs(d1) + abs(d2)
                        if weight == 0 or distance == 0:
                            continue
                        if distance == 1:
                            weights[node, 2 * (abs(d1) + 2 * abs(d2) - skipped) + (d0 + d1 + d2 > 0)] += weight
                            continue
                        slot = 0
                        while links[node, slot] != 0 and slot < links.shape[1] - 1:
                            slot += 1
                        links[node, slot] = weight
                        targets[node, slot] = node + d0 * layout[STRIDE, 0] + d1 * layout[STRIDE, 1] + d2
