"""What a pass over the grid works with, a block of nodes at a time."""

from typing import NamedTuple

import numpy as np

from stochepi.native.instructions import address_of, call
from stochepi.native.jit import inline
from stochepi.native.source import GROUP, STRIDE
from stochepi.numerics.arrays import Array
from stochepi.pde import grid
from stochepi.pde.grid import COLUMNS
from stochepi.pde.jumps import Landings
from stochepi.pde.stencils import TAPS


class DiscreteEquation(NamedTuple):
    """The terms of H(v) - decay·v + source = 0, apart from the decay, which belongs to the operator."""

    function: int  # the address of the generated Hamiltonian
    trials: Array
    geometry: Array  # over (axis, the rows from X to WALL, node)
    real: Array  # whether each axis has drift and diffusion, and not jumps
    landings: Landings
    source: Array  # empty for none
    stale: bool  # whether the wide offsets belong to another time, or to none
    steered: bool  # whether they follow the controls


class Iterate(NamedTuple):
    """The present value and controls, and what the controls make of the generator, over flat arrays."""

    v: Array
    smooth: Array  # what the second-order terms are taken from; empty for the monotone scheme alone
    u: Array
    diffusion: Array  # over (axis, node), without what wide offsets carry
    rates: Array  # over (jump, node)


class SlabScratch(NamedTuple):
    """The space that one thread needs."""

    w: Array  # a block for the generated function
    before: Array  # each lane's controls, and then its Hamiltonian, before the trials
    changed: Array  # whether a lane's wide offsets have to be found again
    line: Array
    covariance: Array  # this and the rest are for `decompose`
    base: Array
    room: Array


def slab_scratch(rows: int, controls: int, longest: int) -> SlabScratch:
    """That for a Hamiltonian of so many rows and controls, on a grid whose `longest` axis has so many nodes."""
    return SlabScratch(
        w=np.zeros((rows, STRIDE)),
        before=np.zeros((controls + 1, STRIDE)),
        changed=np.zeros(STRIDE, bool),
        line=np.zeros(longest + TAPS),
        covariance=np.zeros((COLUMNS, COLUMNS)),
        base=np.zeros((COLUMNS + 1, COLUMNS), np.int64),
        room=np.zeros(COLUMNS, np.int64),
    )


@inline
def node_of(layout: Array, index: tuple[int, int, int]) -> int:
    node: int = index[0] * layout[grid.STRIDE, 0] + index[1] * layout[grid.STRIDE, 1] + index[2]
    return node


@inline
def try_controls(equation: DiscreteEquation, w: Array, trial: int, n: int) -> None:
    call(equation.function, address_of(w), 0, address_of(equation.trials[trial]), (n + GROUP - 1) // GROUP)
