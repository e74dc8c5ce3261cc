"""The solution on one grid without a horizon."""

from dataclasses import dataclass

import numpy as np

from stochepi.errors import SolveError
from stochepi.numerics.arrays import TINY, Array
from stochepi.pde.equation import GridEquation
from stochepi.pde.error_estimate import Estimate
from stochepi.pde.iteration import Tolerance, iterate_policies, polish, raise_order
from stochepi.pde.krylov import root_mean_square
from stochepi.pde.stencils import read_at
from stochepi.pde.value_function import ValueFunction, controls_everywhere, expected_at, pay_exits
from stochepi.system.objective import Objective
from stochepi.system.timescale import fastest_rate

# Of the fastest rate. Without a discount, one so faint keeps policies that never exit from making the operator
# singular. What it takes from the value is measured, and counts towards the error.
_FAINT_DISCOUNT = 1e-13
# The first policy may hardly ever exit, and its cost would then be lost in rounding. So the first grid starts with
# these shares of the fastest rate added to the discount.
_EASING = (1e-4, 1e-8)
# The monotone solution only has to be near enough for the second order to take over; so many times its tolerance.
_MONOTONE_SLACK = 30
_ON_LATTICE = 1e-8  # the tolerance where the monotone scheme is exact
# Of the last grid's error: better controls that gain less than this are not worth another solve.
_NEGLIGIBLE_GAIN = 0.03
_UNSETTLED = 0.1  # an error of this share of the value may mean that exits get rarer with each grid

_SLOW_CYCLE = 0.7  # a V-cycle that leaves this share of a smooth error does not see how seldom paths exit
_LEANING_ACCURACY = 0.1  # of the solve for what the faint discount takes
# A node never exits if the faint discount takes this share of its value, beside a floor that is a share of the
# typical value. Far smaller shares already make the exits slow.
_ENDLESS, _ENDLESS_FLOOR, _LONG_LIVED = 1e-2, 1e-9, 1e-9


@dataclass(frozen=True)
class StationaryValue(ValueFunction):
    """With what the next grid starts from."""

    monotone: Array
    slow_exits: bool
    endless: Array  # over the grid: whether no policy ever exits from a node


def stationary(
    equation: GridEquation,
    objective: Objective,
    coarse: StationaryValue | None,
    last: Estimate | None,
    tolerance: Tolerance,
) -> StationaryValue:
    """Starts from the solution on a `coarse` grid, whose estimate was the `last`."""
    grid, operator, start = equation.grid, equation.operator, equation.system.equations.start
    settled = bool(last and last.error < _UNSETTLED * last.size)
    rate = fastest_rate(equation.system) or 1.0
    decay = objective.discount or _FAINT_DISCOUNT * rate
    rough = tolerance.times(_MONOTONE_SLACK)
    if coarse:
        nodes = [axis.nodes for axis in grid.axes]
        # The monotone scheme is of first order, so on twice the nodes it is half as far from the second-order value.
        guess = (coarse.monotone + coarse.value[0]) / 2 if settled else coarse.monotone
        equation.v[:] = read_at(guess, coarse.grid.axes, nodes).ravel()
        equation.u[:] = read_at(coarse.controls, coarse.grid.axes, nodes).reshape(equation.u.shape)
    pay_exits(equation, objective, 0.0)
    if not coarse:
        operator.prefer_lu()
        for share in _EASING:
            if share * rate > decay and len(equation.u) and not equation.fixed:
                equation.pose(share * rate)
                iterate_policies(equation, rough)
    equation.pose(decay)

    slow = bool(coarse and (coarse.slow_exits or (not settled and _cycle_is_slow(equation, tolerance))))
    if slow:
        operator.prefer_lu()
    iterate_policies(equation, Tolerance(_ON_LATTICE, tolerance.floor) if grid.is_lattice else rough, slow_exits=slow)
    monotone = equation.v.reshape(grid.shape).copy()

    taken = np.zeros(grid.shape)
    if not objective.discount and (slow or not settled or grid.is_lattice):
        taken = _taken_by_discount(equation, tolerance)
    leaning = abs(taken) / (abs(monotone) + _ENDLESS_FLOOR * np.median(abs(monotone)) + TINY)
    at_start = float(expected_at(leaning, grid, start))
    if at_start > _ENDLESS:
        raise SolveError(
            "The problem has no finite value: from the initial state the best policy never exits the domain, or takes "
            f"over {_ENDLESS / decay:.0e} units of time to. Add a horizon or a discount."
        )

    def matters(gain: Array) -> bool:
        return bool(
            last and abs(float(expected_at(gain.reshape(grid.shape), grid, start))) > _NEGLIGIBLE_GAIN * last.error
        )

    doubt, second_order = abs(taken), True
    if grid.is_lattice:  # the operator is the true one, so what the discount took can be given back
        equation.v += taken.ravel()
        doubt *= leaning if operator.is_exact else _LEANING_ACCURACY
    elif equation.hamiltonian.changes and not coarse:  # a first grid is too coarse for cubics
        second_order = False
    elif (left := raise_order(equation, tolerance)) is None:
        second_order = False
    else:
        if last and len(equation.u) and not equation.fixed:
            left += polish(equation, tolerance, matters)
        doubt += left.reshape(grid.shape)
    return StationaryValue(
        grid=grid,
        times=np.zeros(1),
        value=equation.v.reshape(1, *grid.shape),
        controls=controls_everywhere(equation)[:, None],
        doubt=doubt,
        second_order=second_order,
        monotone=monotone,
        slow_exits=slow or at_start > _LONG_LIVED,
        endless=leaning > _ENDLESS,
    )


def _cost_of_value(equation: GridEquation, tolerance: Tolerance) -> tuple[Array, Array]:
    """Roughly what the present policy would cost if v were the running cost, in shares of a scale; and that scale."""
    grid, operator = equation.grid, equation.operator
    operator.rhs.reshape(grid.shape)[grid.free] = equation.v.reshape(grid.shape)[grid.free]
    cost = operator.invert()
    scale = Tolerance(tolerance.share).scale(cost, cost)
    return cost / scale, scale


def _cycle_is_slow(equation: GridEquation, tolerance: Tolerance) -> bool:
    """Coarse grids add noise. Where paths leave only by a rare chance, they leave those far too soon."""
    if equation.operator.is_exact:
        return False
    equation.improve()
    equation.operator.rebuild()
    first, scale = _cost_of_value(equation, tolerance)
    second = first - equation.preconditioned(first, scale, second_order=False)
    return root_mean_square(second) > _SLOW_CYCLE * root_mean_square(first)


def _taken_by_discount(equation: GridEquation, tolerance: Tolerance) -> Array:
    """To first order; if it is not small, the process never exits and its cost grows for ever."""
    cost, scale = _cost_of_value(equation, tolerance)
    if not equation.operator.is_exact:
        solved = equation.refine(cost, scale, _LEANING_ACCURACY * root_mean_square(cost), second_order=False)
        cost = solved.x + solved.residual
    return np.reshape(equation.operator.decay * cost * scale, equation.grid.shape)
