"""Minimising the Hamiltonian over the controls at a node, as a list of trials.

One generated function serves every trial. It works out a control from the best so far and from some settings,
and keeps it if it is better. A trial is a choice of those settings; those that it leaves out are zero.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

from stochepi.expressions.tree import ZERO, Expr, apply, clip, names_in, substitute, var, where
from stochepi.expressions.variables import internal
from stochepi.system.equations import Bounds
from stochepi.system.system import System

Trial = dict[Expr, float]
# By control: the Hamiltonian's coefficients in it, or None where it is neither linear nor quadratic.
Parabolas = Mapping[str, list[Expr] | None]

FORCE = internal("force")  # keep this control, even if it is no better
SOLVE = internal("solve")  # move each control that has a parabola to its minimum

# A control with no parabola is sampled at this many equal steps. The step around the best is then halved so many
# times, which places it to 1e-5 of its range.
_SAMPLES, _HALVINGS = 8, 14
_WINDOW = 4  # an infinite bound gives way to one this many times (1 + |u|) away, which follows the control
_COUPLED_PASSES = 3  # over controls whose best values depend on one another
_MOST_CORNERS = 16  # of the controls' box, from which coupled controls start again: all of them for four controls


def upwind_side(axis: int) -> Expr:
    """The sign of the drift along an axis that closed forms assume; 0 for central differences."""
    return internal(f"side{axis}")


def _from_low(control: str) -> Expr:
    """Whether the control starts from its low bound, and not from the best so far."""
    return internal(f"from_low.{control}")


def _shift(control: str) -> Expr:
    """How far it moves from there, as a share of its range."""
    return internal(f"shift.{control}")


def search_settings(dimensions: int, controls: Iterable[str]) -> list[Expr]:
    """Every setting that a trial can make."""
    settings = [FORCE, SOLVE, *map(upwind_side, range(dimensions))]
    for name in controls:
        settings += [_from_low(name), _shift(name)]
    return settings


def trial_controls(system: System, parabolas: Parabolas) -> dict[str, Expr]:
    """The controls to try, in terms of the settings."""
    shifted, bounds, windows = {}, {}, {}
    for name in parabolas:
        bounds[name] = Bounds(*map(system.close, system.equations.controls[name]))
        now = clip(var(name), *bounds[name])
        windows[name] = low, high = _finite_window(system, bounds[name], now)
        shifted[name] = clip(where(_from_low(name), low, now) + _shift(name) * (high - low), *bounds[name])
    solved = dict(shifted)
    for _ in range(_COUPLED_PASSES if _are_coupled(parabolas) else 1):
        for name, terms in parabolas.items():
            if terms is not None:
                linear, square = (substitute(term, solved) for term in [*terms, ZERO, ZERO][1:3])
                solved[name] = _lowest_point(linear, square, bounds[name], windows[name])
    return {name: where(SOLVE, solved[name], shifted[name]) for name in parabolas}


def plan_trials(steered: Sequence[int], parabolas: Parabolas) -> list[Trial]:
    """The old control, then closed forms for each choice of upwind sides, then a search where there are none.

    `steered` are the axes whose drift the controls move. The last trial evaluates the best control once more.
    """
    closed_forms: list[Trial] = []
    if any(terms is not None for terms in parabolas.values()):
        closed_forms.append({SOLVE: 1})
        for sides in itertools.product((-1, 1), repeat=len(steered)) if steered else ():
            closed_forms.append({SOLVE: 1, **dict(zip(map(upwind_side, steered), sides, strict=True))})
    coupled, trials = _are_coupled(parabolas), list(closed_forms)
    if coupled:
        for corner in itertools.islice(itertools.product((0, 1), repeat=len(parabolas)), _MOST_CORNERS):
            start: Trial = {}
            for name, end in zip(parabolas, corner, strict=True):
                start |= {_from_low(name): 1, _shift(name): end}
            trials += [start, start | {SOLVE: 1}]
    for name, terms in parabolas.items():
        if terms is None:
            trials += [{_from_low(name): 1, _shift(name): k / _SAMPLES} for k in range(_SAMPLES + 1)]
            for halving in range(1, _HALVINGS + 1):
                step = 1 / _SAMPLES / 2**halving
                trials += [{_shift(name): -step}, {_shift(name): step}]
    if coupled:
        trials += closed_forms
    return [{FORCE: 1}, *trials, {FORCE: 1}]


def _are_coupled(parabolas: Parabolas) -> bool:
    """Whether the best value of one control may depend on another."""
    if len(parabolas) < 2:
        return False
    return any(terms is None or not names_in(terms[1:]).isdisjoint(parabolas) for terms in parabolas.values())


def _finite_window(system: System, bounds: Bounds, now: Expr) -> Bounds:
    reach = (apply("abs", now) + 1) * _WINDOW
    ends = []
    for end, side in zip(bounds, (-1, 1), strict=True):
        infinite = math.isinf(substitute(end, system.constants).value)
        ends.append(now + reach * side if infinite else end)
    return Bounds(*ends)


def _lowest_point(linear: Expr, square: Expr, bounds: Bounds, window: Bounds) -> Expr:
    """Where linear·u + square·u² is least: at its vertex if it is convex, and else at an end of the window."""
    end = where(apply("<", linear + square * (window.low + window.high), 0), window.high, window.low)
    if square is ZERO:
        return end
    return where(apply(">", square, 0), clip(linear * -0.5 / square, *bounds), end)
