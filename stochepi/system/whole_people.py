"""When a model is a jump process of whole people, and how numbers that are not whole become so."""

from collections.abc import Sequence

import numpy as np

from stochepi.errors import warn
from stochepi.expressions.tree import ZERO, evaluate_all, substitute
from stochepi.expressions.variables import at_time
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.equations import Equations
from stochepi.system.system import closed_loop

_ROUNDING = 1e-9  # shares that are meant to add up to 1 may miss it by this


def is_jump_process(equations: Equations) -> bool:
    """Whether the model asks for whole people, and can have them."""
    return equations.whole_people and not obstacle_to_jumps(equations)


def warn_if_no_jump_process(equations: Equations) -> None:
    """Tells the user of a model that asks for whole people, and gets their diffusion."""
    if equations.whole_people and (obstacle := obstacle_to_jumps(equations)):
        warn(
            f'noise="demographic" cannot move whole people here, so their diffusion is used: {obstacle} '
            'To keep the diffusion, write noise="diffusion".'
        )


def obstacle_to_jumps(equations: Equations) -> str:
    """Why the flows cannot be read as jumps, with the way out; or "" if they can."""
    for name in equations.counted:
        if name in equations.drift and substitute(equations.drift[name], equations.constants) is not ZERO:
            return f"the drift of {name!r} moves it by parts of a person. Write that drift as flows."
    starts = np.array([equations.states[name].start for name in equations.counted])
    if (starts % 1).any() and abs(starts).sum() <= 1 + _ROUNDING:
        return f"the compartments hold {starts.sum():g} in all, so they look like shares. Give head counts."
    system = closed_loop(equations)
    point = {**system.constants, **equations.start, **at_time(0.0), **dict.fromkeys(system.inputs, 0.0)}
    for flow, rate in zip(equations.flows, evaluate_all(map(system.close, equations.rates), point), strict=True):
        if rate < 0:
            return f"{flow.place} starts at a rate of {rate:g}. Write one flow for each direction."
    return ""


def rounded_together(values: Sequence[Numbers], uniform: Numbers) -> list[Array]:
    """Whole numbers next to `values`, by systematic sampling with one number from [0, 1).

    Over a uniform number, each keeps its mean. Their total is kept too, or rounded if it is not whole.
    """
    result, carried = [], np.asarray(uniform, float)
    for value in values:
        whole = np.floor(value)
        carried = carried + (value - whole)
        result.append(whole + (carried >= 1))
        carried = carried - (carried >= 1)
    return result
