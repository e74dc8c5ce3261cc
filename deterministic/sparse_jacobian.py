"""The stiffness of an ODE with too many unknowns for a dense Jacobian."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import Expr
from stochepi.numerics.arrays import Array
from stochepi.system.system import System

_KRYLOV_VECTORS = 24  # the fastest decay is wanted to within a third or so, which half as many would give
_EXHAUSTED = 1e-8  # of a product: with no more of it left, the vectors span all that the start can reach


@dataclass(frozen=True)
class Pattern:
    """The entries of a Jacobian that are kept. Columns of one colour share no row, so one difference gives them all."""

    rows: Array
    columns: Array
    colours: Array  # per column


def fastest_decay(product: Callable[[Array], Array], start: Array) -> float:
    """The most negative real part of a matrix's eigenvalues, without its sign, by Arnoldi's method."""
    basis, small = np.zeros((_KRYLOV_VECTORS, len(start))), np.zeros((_KRYLOV_VECTORS, _KRYLOV_VECTORS))
    vector = start
    for k in range(_KRYLOV_VECTORS):
        basis[k] = vector / (np.linalg.norm(vector) or 1.0)
        image = np.nan_to_num(product(basis[k]), posinf=0, neginf=0)
        small[: k + 1, k] = basis[: k + 1] @ image
        vector = image - small[: k + 1, k] @ basis[: k + 1]
        if k + 1 == _KRYLOV_VECTORS or np.linalg.norm(vector) <= _EXHAUSTED * np.linalg.norm(image):
            break
        small[k + 1, k] = np.linalg.norm(vector)
    return float(-np.linalg.eigvals(small).real.min())


def local_pattern(system: System, size: int) -> Pattern:
    """What each flow and drift reads outside its sums over groups.

    Those couple many states, each weakly. An implicit step converges without them, and they would fill its factors.
    """
    equations = system.equations
    numbers = {name: k for k, name in enumerate(equations.states)}
    rows_of: list[set[int]] = [set() for _ in range(size)]
    terms = [(flow.rate, list(flow.change)) for flow in equations.flows]
    for tree, changed in [*terms, *((tree, [name]) for name, tree in equations.drift.items())]:
        for name in filter(numbers.__contains__, [*_names_outside_sums(system.close(tree)), *changed]):
            rows_of[numbers[name]].update(map(numbers.__getitem__, changed))
    taken, colours = [0] * size, []  # per row, the colours of its columns as the bits of a number
    for rows in rows_of:
        used = 0
        for row in rows:
            used |= taken[row]
        lowest_free = ~used & (used + 1)
        colours.append(lowest_free.bit_length() - 1)
        for row in rows:
            taken[row] |= lowest_free
    columns = np.repeat(np.arange(size), [len(rows) for rows in rows_of])
    return Pattern(np.array([row for rows in rows_of for row in rows], np.int64), columns, np.array(colours))


def _names_outside_sums(tree: Expr) -> Iterator[str]:
    pending, seen = [tree], {tree}
    while pending:
        node = pending.pop()
        if node.name:
            yield node.name
        elif node.op != "sum":
            pending += set(node.args) - seen
            seen.update(node.args)
