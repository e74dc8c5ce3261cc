"""Reading a model's inputs, which are tables over time, in generated code.

Their numbers are in the table of the `Code`, so other numbers compile nothing. There an input is its length, then
its times and then its values, with each float stored as its bits.
"""

import numpy as np

from stochepi.expressions.tree import Expr
from stochepi.native.instructions import Pointer, reinterpret
from stochepi.native.jit import inner
from stochepi.numerics.arrays import Array


def packed(*leaves: Expr) -> Array:
    """Some leaves of numbers, such as an input's times and values, as they lie in a table."""
    return np.concatenate([[len(leaves[0].numbers)], *(leaf.numbers.view(np.int64) for leaf in leaves)])


@inner
def _last_before(table: Pointer, start: int, t: float) -> int:
    """Where the last time that is not after `t` lies, or else the first."""
    low: int = start + 1
    count = table[start]
    while count > 1:
        half = count >> 1
        low += half * (reinterpret(table[low + half]) <= t)
        count -= half
    return low


@inner
def held(table: Pointer, start: int, t: float) -> float:
    """The value at `t` of the input that lies at `start`, if each holds until the next."""
    value: float = reinterpret(table[_last_before(table, start, t) + table[start]])
    return value


@inner
def interpolated(table: Pointer, start: int, t: float) -> float:
    """The same, with straight lines between the values."""
    count, at = table[start], _last_before(table, start, t)
    then, value = reinterpret(table[at]), reinterpret(table[at + count])
    if at < start + count and t > then:
        value += (reinterpret(table[at + count + 1]) - value) / (reinterpret(table[at + 1]) - then) * (t - then)
    return float(value)
