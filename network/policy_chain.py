"""The chain on which a policy is trained: a stand-in whose controls are set by a network's outputs."""

import functools

from stochepi.expressions.tree import ZERO, Expr, apply, at_least, total, var, weighted_sum
from stochepi.expressions.variables import internal
from stochepi.montecarlo.process import STEP
from stochepi.network.chain import Chain, Rows, build_chain
from stochepi.network.stand_in import STEP_STAGE, TAIL, StandIn, with_controls
from stochepi.system.constraint_kinds import control_limits
from stochepi.system.equations import Equations
from stochepi.system.squashing import Squashed, is_finite, network_output, squashed

# A control that a limit draws back, or that is pressed against a bound, has no slope by which to return. So this row
# sums what goes beyond a share of the way back, or an output that is 0.007 % from its bound. It has a small price.
OVERREACH, _FREE_SHARE, _SATURATED = internal("overreach"), 0.25, 12


@functools.cache
def scale_variable(k: int) -> str:
    """The constant that holds the k-th control's scale."""
    return internal(f"scale{k}").name


def policy_chain(stand_in: StandIn) -> Chain:
    """The stand-in, with its controls set by a network's outputs."""
    system, equations = stand_in.system, stand_in.system.equations
    controls, drawn_back = control_formulas(stand_in)
    stages = with_controls(stand_in.stages, {name: system.close(tree) for name, tree in controls.items()})
    beyond = total(apply("**", at_least(system.close(share) - _FREE_SHARE, ZERO), 2) for share in drawn_back)
    stages[STEP_STAGE][OVERREACH.name] = OVERREACH + (beyond + _saturation(equations)) * STEP
    outputs = tuple(network_output(k).name for k in range(len(equations.controls)))
    rows = Rows((*stand_in.carried, OVERREACH.name), stand_in.lags, outputs, stand_in.normals, stand_in.sampled)
    constants = [*system.constants, *map(scale_variable, range(len(outputs))), TAIL.name]
    constants += [band.width for band in stand_in.bands]
    watched = {*stand_in.without_slope, *stand_in.normals}
    return build_chain(rows, stages, constants, without_slope=watched, alive=stand_in.alive, looped=equations.is_large)


def _saturation(equations: Equations) -> Expr:
    """How far the outputs have gone beyond where they all but reach their bounds."""
    squares = []
    for k, bounds in enumerate(equations.controls.values()):
        towards = [
            network_output(k) * side for side, end in zip((-1, 1), bounds, strict=True) if is_finite(equations, end)
        ]
        squares += [apply("**", at_least(output - _SATURATED, ZERO) * (1 / _SATURATED), 2) for output in towards]
    return weighted_sum([1 / max(len(equations.controls), 1)] * len(squares), squares)


def control_formulas(stand_in: StandIn) -> Squashed:
    """With the scales as constants, so that trying others compiles nothing."""
    equations = stand_in.system.equations
    scales = [var(scale_variable(k)) for k in range(len(equations.controls))]
    return squashed(equations, control_limits(equations, stand_in.objective), scales)
