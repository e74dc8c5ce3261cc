"""The solution on one grid without a horizon."""

from dataclasses import dataclass

import numpy as np

from stochepi.errors import SolveError
from stochepi.numerics.arrays import TINY, Array
from stochepi.pde.equation import GridEquation
from stochepi.pde.error_estimate import Estimate
from stochepi.pde.iteration import Tolerance, iterate_policies, polish, raise_order
from stochepi.pde.slow_exits import TAKEN_ACCURACY, cycle_is_slow, taken_by_discount
from stochepi.pde.stencils import read_at
from stochepi.pde.value_function import ValueFunction, controls_everywhere, expected_at, pay_exits
from stochepi.system.objective import Objective
from stochepi.system.timescale import fastest_rate

# Of the fastest rate. Without a discount, one so faint keeps policies that never exit from making the operator
# singular. What it takes from the value is measured, and counts towards the error.
_FAINT_DISCOUNT = 1e-13
# The first policy may hardly ever exit, and its cost would then be lost in rounding. So the first grid starts with
# discounts of these shares of the fastest rate.
_EASING = (1e-4, 1e-8)
# The monotone solution only has to be near enough for the second order to take over; so many times its tolerance.
_MONOTONE_SLACK = 30
_ON_LATTICE = 1e-8  # the tolerance where the monotone scheme is exact
# Of the last grid's error: better controls that gain less than this are not worth another solve.
_NEGLIGIBLE_GAIN = 0.03
_UNSETTLED = 0.1  # an error of this share of the value may mean that exits get rarer with each grid

# A node never exits if the faint discount takes this share of its value, beside a floor that is a share of the
# largest value. Far smaller shares already make the exits slow.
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
    grid, settled = equation.grid, bool(last and last.error < _UNSETTLED * last.size)
    rate = fastest_rate(equation.system) or 1.0
    decay = objective.discount or _FAINT_DISCOUNT * rate
    rough = Tolerance(_ON_LATTICE, tolerance.floor) if grid.is_lattice else tolerance.times(_MONOTONE_SLACK)
    if coarse:
        _start_from(equation, coarse, settled)
    pay_exits(equation, objective, 0.0)
    if not coarse:
        _ease_in(equation, [share * rate for share in _EASING if share * rate > decay], rough)
    equation.pose(decay)

    slow = bool(coarse and (coarse.slow_exits or (not settled and cycle_is_slow(equation))))
    if slow:
        equation.operator.prefer_lu()
    iterate_policies(equation, rough, slow_exits=slow)
    monotone = equation.v.reshape(grid.shape).copy()

    may_be_endless = not objective.discount and (slow or not settled or grid.is_lattice)
    taken = taken_by_discount(equation) if may_be_endless else np.zeros(grid.shape)
    leaning = abs(taken) / (abs(monotone) + _ENDLESS_FLOOR * abs(monotone).max() + TINY)
    if _at_start(equation, leaning) > _ENDLESS:
        raise SolveError(
            "The problem has no finite value: from the initial state the best policy never exits the domain, or takes "
            f"over {_ENDLESS / decay:.0e} units of time to. Add a horizon or a discount."
        )

    doubt: Array | None = None
    if grid.is_lattice:  # the operator is the true one, so what the discount took can be given back
        equation.v += taken.ravel()
        doubt = abs(taken) * (leaning if equation.operator.is_exact else TAKEN_ACCURACY)
    elif coarse or not equation.hamiltonian.changes:  # a first grid is too coarse for cubics
        doubt = _second_order(equation, tolerance, last, abs(taken))
    return StationaryValue(
        grid=grid,
        times=np.zeros(1),
        value=equation.v.reshape(1, *grid.shape),
        controls=controls_everywhere(equation)[:, None],
        doubt=abs(taken) if doubt is None else doubt,
        second_order=doubt is not None,
        monotone=monotone,
        slow_exits=slow or _at_start(equation, leaning) > _LONG_LIVED,
        endless=leaning > _ENDLESS,
    )


def _start_from(equation: GridEquation, coarse: StationaryValue, settled: bool) -> None:
    nodes = [axis.nodes for axis in equation.grid.axes]
    # The monotone scheme is of first order, so on twice the nodes it is half as far from the second-order value.
    guess = (coarse.monotone + coarse.value[0]) / 2 if settled else coarse.monotone
    equation.v[:] = read_at(guess, coarse.grid.axes, nodes).ravel()
    equation.u[:] = read_at(coarse.controls, coarse.grid.axes, nodes).reshape(equation.u.shape)


def _ease_in(equation: GridEquation, discounts: list[float], tolerance: Tolerance) -> None:
    equation.operator.prefer_lu()
    for discount in discounts if equation.can_choose else ():
        equation.pose(discount)
        iterate_policies(equation, tolerance)


def _second_order(equation: GridEquation, tolerance: Tolerance, last: Estimate | None, doubt: Array) -> Array | None:
    """Raises the order of the value and the controls, and adds to the `doubt`; None if the grid is too coarse."""
    if (left := raise_order(equation, tolerance)) is None:
        return None
    if last and equation.can_choose:
        left += polish(equation, tolerance, lambda gain: abs(_at_start(equation, gain)) > _NEGLIGIBLE_GAIN * last.error)
    return np.asarray(doubt + left.reshape(doubt.shape))


def _at_start(equation: GridEquation, values: Array) -> float:
    return float(expected_at(values.reshape(equation.grid.shape), equation.grid, equation.system.equations.start))
