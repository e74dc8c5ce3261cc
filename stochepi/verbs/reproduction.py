"""`reproduction_number`."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from stochepi.errors import ModelError, SolveError
from stochepi.expressions.tree import values_of
from stochepi.expressions.variables import at_time
from stochepi.io.interrupts import interruptible
from stochepi.model.keywords import texts
from stochepi.model.model import Model, equations_of
from stochepi.numerics.arrays import Array
from stochepi.system.next_generation import Rows, next_generation
from stochepi.system.system import System, closed_loop
from stochepi.verbs.arguments import need_model

_PLACE = "reproduction_number"
_DENSE_ROWS = 400  # up to this size all the eigenvalues take a fraction of a second
_KRYLOV_VECTORS, _TOLERANCE = 60, 1e-10  # three times the default of vectors, since similar towns crowd the eigenvalues


@interruptible
def reproduction_number(model: Model, infected: Iterable[str]) -> float:
    """The mean number of cases that a case causes in the initial state, by the next-generation matrix.

    Args:
        model: its controls are at the allowed values nearest zero. If everyone is susceptible, the result is R0.
        infected: every state that carries the infection, latent ones too. A name with groups stands for all its
            entries. A flow into these states from any other is a new infection.

    For the effective number over time, give the model an observable such as `{"Rt": "reproduction_number(E, I)"}`.
    """
    from scipy.sparse.linalg import splu

    model = need_model(model, _PLACE)
    equations = equations_of(model)
    entries = [equations.scope.entries(key, "infected", model.states, "state") for key in texts(infected, "infected")]
    number = {name: k for k, name in enumerate(dict.fromkeys(name for own in entries for name in own))}
    matrices = next_generation(equations.flows, equations.drift, number, _PLACE)
    infections, transitions = (_at_start(closed_loop(equations), rows, number) for rows in matrices)
    try:
        sojourn = splu(transitions)
    except RuntimeError:
        raise ModelError(f"{_PLACE}: some cases never end, so it is infinite. Give each a way out.") from None
    starts = [number[name] for name in matrices.infections]

    def next_cases(cases: Array) -> Array:
        """Over the states in which infections begin."""
        everywhere = np.zeros((len(number), *cases.shape[1:]))
        everywhere[starts] = cases
        return np.asarray((infections @ sojourn.solve(everywhere))[starts])

    return _spectral_radius(next_cases, len(starts))


def _at_start(system: System, rows: Rows, number: dict[str, int]) -> Any:
    """A matrix of trees as a sparse one of numbers."""
    from scipy.sparse import csc_matrix

    cells = [(name, other) for name, row in rows.items() for other in row]
    trees = [rows[name][other] for name, other in cells]
    system = system.including(*trees)
    point = {**system.constants, **system.equations.start, **at_time(0.0), **dict.fromkeys(system.inputs, 0.0)}
    values = values_of(map(system.close, trees), point)
    for k in np.flatnonzero(~np.isfinite(values)):
        raise ModelError(
            f"{_PLACE}: the flows of {cells[k][0]!r} have no finite slope in {cells[k][1]!r} at the initial state. "
            "Start with some cases, or guard divisions and roots with max()."
        )
    positions = np.array([[number[name] for name in cell] for cell in cells]).T
    return csc_matrix((values, tuple(positions)), shape=(len(number), len(number)))


def _spectral_radius(times: Callable[[Array], Array], size: int) -> float:
    """That of a matrix with no negative entry, which `times` multiplies by."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    if size <= _DENSE_ROWS:
        return float(abs(np.linalg.eigvals(times(np.eye(size)))).max())
    if not times(np.ones(size)).any():
        return 0.0
    try:
        matrix = LinearOperator((size, size), times, dtype=float)
        return float(eigs(matrix, 1, which="LR", v0=np.ones(size), ncv=_KRYLOV_VECTORS, tol=_TOLERANCE)[0][0].real)
    except ArpackError:
        raise SolveError(f"{_PLACE}: the largest eigenvalue was not found. Ask for fewer groups at a time.") from None
