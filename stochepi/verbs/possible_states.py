"""The states that a feedback solution speaks of, where a total is conserved or cannot grow."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from stochepi.errors import ModelError, warn
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis
from stochepi.pde.reduction import ReducedProblem, reduce_problem, within

_MISMATCH = 1e-6  # of a total: a state that misses it by less was meant to keep it


def reduction_for(problem: Problem, axes: tuple[Axis, ...]) -> ReducedProblem:
    """The problem as it was solved on these axes. A solution of format 1 has one for each member of a total."""
    equations, objective = equations_of(problem.model), objective_of(problem)
    reduced, names = reduce_problem(equations, objective), tuple(axis.name for axis in axes)
    if reduced.states == names:
        return reduced
    return dataclasses.replace(reduced, equations=equations, objective=objective, states=names, dropped={})


def left_out(reduced: ReducedProblem, axes: tuple[Axis, ...]) -> Array:
    """The nodes at which a dropped compartment would be negative, but for those that a possible state is read from."""
    nodes = np.meshgrid(*(axis.nodes for axis in axes), indexing="ij", sparse=True)
    possible = within(reduced.limits, dict(zip(reduced.states, nodes, strict=True)))
    if not possible.all():
        possible = scipy.ndimage.binary_dilation(possible, np.ones((3,) * len(axes)))
    return ~possible


def filled(controls: Array, missing: Array) -> Array:
    """Controls over (control, time, *axes), with those of the nearest other node at the `missing` ones."""
    if not missing.any():
        return controls
    nearest = scipy.ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return np.ascontiguousarray(controls[:, :, *nearest])


def check_possible(reduced: ReducedProblem, state: Mapping[str, ArrayLike], place: str) -> None:
    """Refuses states that pass a conserved total, and warns if a dropped state is given another value than its own."""
    point = {name: np.asarray(x, float) for name, x in state.items()}
    for name, rest in reduced.dropped.items():
        own, slack = np.asarray(rest.room(point)), _MISMATCH * abs(rest.level)
        members = ", ".join([*rest.weights, name])
        if name not in reduced.signed and (own < 0).any():
            raise ModelError(
                f"{place}: the total of {members} is conserved, and these states would leave {name} = {own.min():g}. "
                "Solve again with a larger population."
            )
        if name in point and (abs(point[name] - own) > slack).any():
            warn(
                f"{place}: the total of {members} is conserved, so {name} is what the others leave, and not what was "
                "given. For another total, solve again from that state."
            )
