"""A start for the interior-point method: near a guess, on a mesh, and with room inside every bound.

From a start that rests on bounds, or whose states do not follow from its controls, that method takes tiny steps.
"""

import numpy as np

from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.deterministic.trajectory import AFTER
from stochepi.errors import StochepiError
from stochepi.numerics.arrays import Array

# The room beside a bound is the retreat, over this many times the number of controls. So all that they gain together
# is well under what the retreat frees of a shared supply, or of a compartment that they empty.
_ROOM_DIVISOR = 4


def inner_start(problem: OpenLoopProblem, mesh: Mesh, guess: Candidate, retreat: float) -> Candidate:
    """The guess, with the controls that may use something up taken back by the share `retreat`."""
    values, drained = mesh.read(guess.policy), list(problem.outbreak.drained_by)
    if drained:
        values[drained] = _means(problem, mesh, guess)[drained]
    values[sorted({*problem.outbreak.drained_by, *problem.shared})] *= 1 - retreat
    widths = np.minimum(problem.high - problem.low, problem.control_sizes)
    room = widths * retreat / _ROOM_DIVISOR / max(len(values), 1)
    values = np.clip(values, (problem.low + room)[:, None], (problem.high - room)[:, None])
    try:
        return problem.assess(mesh.write(problem, values, np.array([value for _, value in guess.policy.decisions])))
    except StochepiError:
        return guess


def _means(problem: OpenLoopProblem, mesh: Mesh, guess: Candidate) -> Array:
    """Over (control, value): the mean on each cell of what a plan really gives, which keeps every total."""
    path = guess.trajectory
    times = np.union1d(mesh.nodes, path.times)
    middles = np.minimum((times[:-1] + times[1:]) / 2, path.end)
    point, firsts = path.at(middles, AFTER), np.searchsorted(times, mesh.nodes[:-1])
    values = np.zeros((len(problem.controls), mesh.size))
    for k, given in enumerate(problem.applied(point).values()):
        for source in problem.outbreak.drained_by.get(k, ()):
            given = given * (point[source] > 0)
        values[k, mesh.ends] = (np.add.reduceat(given * np.diff(times), firsts) / mesh.widths)[:, None]
    return values
