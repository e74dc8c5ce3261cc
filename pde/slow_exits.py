"""Processes that last for very many of their own time scales, as an endemic disease does before it dies out."""

import numpy as np

from stochepi.numerics.arrays import Array
from stochepi.pde.equation import GridEquation
from stochepi.pde.iteration import Tolerance
from stochepi.pde.krylov import root_mean_square

_SLOW_CYCLE = 0.7  # a V-cycle that leaves this share of a smooth error does not see how seldom paths exit
TAKEN_ACCURACY = 0.1  # of `taken_by_discount`, unless the operator's inverse is exact


def _cost_of_value(equation: GridEquation) -> tuple[Array, Array]:
    """Roughly what the present policy would cost if v were the running cost, in shares of a scale; and that scale."""
    grid, operator = equation.grid, equation.operator
    operator.rhs.reshape(grid.shape)[grid.free] = equation.v.reshape(grid.shape)[grid.free]
    cost = operator.invert()
    scale = Tolerance(TAKEN_ACCURACY).scale(cost, cost)
    return cost / scale, scale


def cycle_is_slow(equation: GridEquation) -> bool:
    """Coarse grids add noise. Where paths leave only by a rare chance, they leave those far too soon."""
    if equation.operator.is_exact:
        return False
    equation.improve()
    equation.operator.rebuild()
    first, scale = _cost_of_value(equation)
    second = first - equation.preconditioned(first, scale, second_order=False)
    return root_mean_square(second) > _SLOW_CYCLE * root_mean_square(first)


def taken_by_discount(equation: GridEquation) -> Array:
    """What the discount takes from the value, to first order. If a faint one takes much, paths never exit."""
    cost, scale = _cost_of_value(equation)
    if not equation.operator.is_exact:
        solved = equation.refine(cost, scale, TAKEN_ACCURACY * root_mean_square(cost), second_order=False)
        cost = solved.x + solved.residual
    return np.reshape(equation.operator.decay * cost * scale, equation.grid.shape)
