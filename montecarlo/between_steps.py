"""What a peak or a first time misses between the steps of a rough path.

That bias falls only as the root of the step (Asmussen, Glynn and Pitman), so looking at every fourth step of the same
path doubles it. Twice an outcome, less that outcome as those fewer looks give it, is therefore left with a bias of
first order, like any other. Its mean is meant: on a single path a condition may come to 2, or to -1.
"""

import math
from collections.abc import Collection

from stochepi.expressions.path_statistics import Integral
from stochepi.expressions.tree import ONE, Expr, apply, replace_nodes, walk, where
from stochepi.expressions.variables import internal
from stochepi.montecarlo.process import STEP

LOOK_EVERY = 4  # a run should cut its steps into a multiple of this many, so that the fewer looks miss no breakpoint
STEP_COUNT = Integral(internal("steps"), ONE / STEP)  # a program keeps it if an outcome reads it
_UNSEEN = {"peak": -math.inf, "first_time": 0.0}


def with_what_steps_miss(outcome: Expr, rough: Collection[str]) -> Expr:
    """The outcome itself, if none of its peaks and first times reads a name whose path is `rough`."""
    looks = apply("<", apply("mod", STEP_COUNT.variable + 0.5, LOOK_EVERY), 1)  # the half allows for rounding
    extremes = [node for node in walk(outcome) if node.op in _UNSEEN and not node.names.isdisjoint(rough)]
    if not extremes:
        return outcome
    seldom = {node: apply(node.op, where(looks, node.args[0], _UNSEEN[node.op])) for node in extremes}
    missed = outcome - replace_nodes(outcome, seldom)
    return outcome + where(apply("<", apply("abs", missed), math.inf), missed, 0)
