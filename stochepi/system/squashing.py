"""From a network's outputs, which may be any numbers, to controls that keep their bounds and limits.

Each output is squashed between its control's bounds. Controls that then break a limit, such as `sum(v) <= supply`,
are drawn back along a straight line, towards values that relieve it, until it holds.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stochepi.expressions.tree import ONE, ZERO, Expr, apply, at_most, clip, substitute, where
from stochepi.expressions.variables import internal
from stochepi.system.equations import Bounds, Equations
from stochepi.system.objective import Constraint

_FAR = 1e6  # scales: how far a control with no bound may be drawn to meet a limit
_BISECTIONS = 12  # for a limit that is curved in the controls; a secant then meets it to about 1e-8


class Squashed(NamedTuple):
    """The controls as formulas of the outputs, the states and time."""

    controls: dict[str, Expr]
    drawn_back: list[Expr]  # for each limit, the share of the way by which it moved them


def network_output(k: int) -> Expr:
    """The output that sets the model's k-th control."""
    return internal(f"network{k}")


def squashed(equations: Equations, limits: Sequence[Constraint], scales: Sequence[Expr | float]) -> Squashed:
    """`scales` are typical sizes of the controls, and count only where a bound is infinite."""
    scale_of = dict(zip(equations.controls, scales, strict=True))
    controls = {
        name: between(equations, bounds, network_output(k), scale_of[name])
        for k, (name, bounds) in enumerate(equations.controls.items())
    }
    drawn_back = []
    for limit in limits:
        for excess in (limit.excess, -limit.excess) if limit.equality else (limit.excess,):
            share, moved = _drawn_back(equations, excess, controls, scale_of)
            controls |= moved
            drawn_back.append(share)
    return Squashed(controls, drawn_back)


def between(equations: Equations, bounds: Bounds, output: Expr, scale: Expr | float) -> Expr:
    """One control, which rises with its `output`."""
    has_low, has_high = (is_finite(equations, end) for end in bounds)
    if has_low and has_high:
        odds = _nearly_exp(output)
        return bounds.low + (bounds.high - bounds.low) * (odds / (odds + 1))
    if has_low:
        return bounds.low + _positive(output) * scale
    if has_high:
        return bounds.high - _positive(-output) * scale
    return output * scale


def is_finite(equations: Equations, bound: Expr) -> bool:
    """Whether a control has a bound at this end."""
    return not (bound.names <= equations.constants.keys() and math.isinf(equations.value(bound)))


def _nearly_exp(y: Expr) -> Expr:
    """exp(8 asinh(y/8)). It needs no library call, and its tails are heavy enough for training to leave a bound."""
    eighth = y * 0.125
    return apply("**", apply("**", eighth + apply("sqrt", eighth * eighth + 1), 4), 2)


def _positive(y: Expr) -> Expr:
    """A function that falls to zero like `_nearly_exp`, and grows only as the square of `y`."""
    odds = _nearly_exp(y)
    root = apply("sqrt", odds + 1)
    return odds / (root * apply("sqrt", root))


def _drawn_back(
    equations: Equations, excess: Expr, controls: Mapping[str, Expr], scales: Mapping[str, Expr | float]
) -> tuple[Expr, dict[str, Expr]]:
    """The share of the way to the anchor at which `excess` falls to zero, and the controls there."""
    from stochepi.expressions.symbolic import derivative  # sympy is slow to import

    slopes = {name: derivative(excess, name) for name in equations.controls if name in excess.names}
    is_straight = all(slope.names.isdisjoint(equations.controls) for slope in slopes.values())
    anchor = {}
    for name, slope in slopes.items():
        low, high = equations.controls[name]
        reach = apply("*", scales[name], _FAR)
        low = low if is_finite(equations, low) else controls[name] - reach
        high = high if is_finite(equations, high) else controls[name] + reach
        anchor[name] = where(apply(">=", substitute(slope, controls), 0), low, high)
    if not is_straight:  # as for u**2 + v**2 <= 1, a bound may lie beyond the values that relieve it most
        idle = {name: clip(ZERO, *equations.controls[name]) for name in slopes}
        is_better = apply("<", substitute(excess, idle), substitute(excess, anchor))
        anchor = {name: where(is_better, idle[name], anchor[name]) for name in slopes}

    def at(share: Expr) -> dict[str, Expr]:
        return {name: controls[name] + share * (anchor[name] - controls[name]) for name in slopes}

    near, far = ZERO, ONE
    for _ in range(0 if is_straight else _BISECTIONS):
        middle = (near + far) * 0.5
        is_broken = apply(">", substitute(excess, at(middle)), 0)
        near, far = where(is_broken, middle, near), where(is_broken, far, middle)
    at_near, at_far = substitute(excess, at(near)), substitute(excess, at(far))
    secant = where(apply("<", at_far, at_near), at_most(near + (far - near) * at_near / (at_near - at_far), ONE), 0)
    share = where(apply(">", substitute(excess, controls), 0), secant, 0)
    return share, at(share)
