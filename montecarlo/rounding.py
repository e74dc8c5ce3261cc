"""Keeping people whole where initial values and events would split them. `rounded_together` states the rule."""

from collections.abc import Mapping, Sequence

import numpy as np

from stochepi.expressions.tree import Expr, apply, floor
from stochepi.expressions.variables import internal
from stochepi.montecarlo.batch import Batch
from stochepi.montecarlo.philox import ROUNDING_STREAM, uniforms_of
from stochepi.native.source import LANES
from stochepi.numerics.arrays import Numbers
from stochepi.system.whole_people import rounded_together

UNIFORM = internal("rounding")  # each path's uniform number for the next event
_START = 0  # the index of the uniform number for initial values; those of the events follow


def rounded_start(
    initial: Mapping[str, Numbers], whole: Sequence[str], seed: int, first: int, count: int
) -> dict[str, Numbers]:
    """The initial values of some paths, with the `whole` states rounded at random."""
    values = [initial[name] for name in whole]
    if not any(np.any(value % 1) for value in values):
        return dict(initial)
    uniform = uniforms_of(seed, first + np.arange(count), _START, ROUNDING_STREAM)
    return {**initial, **dict(zip(whole, rounded_together(values, uniform), strict=True))}


def rounded_results(results: Mapping[str, Expr], whole: Sequence[str]) -> dict[str, Expr]:
    """The results of an event, with the `whole` states among them rounded by `UNIFORM`."""
    rounded, carried = dict(results), UNIFORM
    for name in filter(results.__contains__, whole):
        below = floor(results[name])
        carried += results[name] - below
        up = apply(">=", carried, 1)
        rounded[name], carried = below + up, carried - up
    return rounded


def draw_for_event(batch: Batch, row: int, event: int) -> None:
    """Fills the row of `UNIFORM`."""
    uniform = uniforms_of(batch.shared.seed, batch.paths.numbers, _START + 1 + event, ROUNDING_STREAM)
    batch.paths.blocks[:, row, :LANES] = uniform.reshape(-1, LANES)
