"""Rößler's SRI2 through sdeint: strong order one for any noise, a path at a time and far slower.

It takes the same Wiener increments as the other schemes. States are cut off at zero after each step.
"""

import ctypes
from collections.abc import Callable

import numpy as np

from stochepi.expressions.tree import ZERO, Expr, total, var
from stochepi.montecarlo.euler import Move, floored
from stochepi.native.jit import compile_function
from stochepi.numerics.arrays import Array
from stochepi.system.system import System

STRONG_ORDER = 1.0


def accept(system: System) -> Move:
    """The step that takes over the state which sdeint proposes."""
    states = {name: floored(system, name, var(f"@next.{name}")) for name in system.model.states}
    return Move(states, ZERO, total(value - var(f"@next.{name}") for name, value in states.items()))


def coefficients(system: System) -> list[Expr]:
    """For each state, its drift and then its coefficient of each Wiener process."""
    equations = system.equations
    return [
        system.close(tree)
        for name, velocity in equations.velocity.items()
        for tree in (velocity, *(column.get(name, ZERO) for column in equations.diffusion))
    ]


def proposer(source: str, states: slice, terms: slice, floor: Array) -> Callable[..., Array]:
    """A function that gives one path's next state, from its column of a block."""
    import sdeint

    function = compile_function(source).ctypes
    doubles = ctypes.POINTER(ctypes.c_double)

    def propose(column: Array, p: Array, t: float, h: float, z: Array, random: np.random.Generator) -> Array:
        w = column.copy()
        arguments = (w.ctypes.data_as(doubles), None, p.ctypes.data_as(doubles), 1)

        def table(x: Array, now: float) -> Array:
            w[states], p[0] = np.maximum(x, floor), now
            function(*arguments)
            return w[terms].reshape(len(x), -1).copy()

        increments = z[None] * np.sqrt(h)
        areas = sdeint.Ikpw(increments, h, generator=random)[1]
        path: Array = sdeint.itoSRI2(
            lambda x, now: table(x, now)[:, 0],
            lambda x, now: table(x, now)[:, 1:],
            column[states].copy(),
            np.array([t, t + h]),
            dW=increments,
            I=areas,
            generator=random,
        )
        return path[-1]  # type: ignore[no-any-return]

    return propose
