"""Expression trees as CasADi expressions, which gives the optimisers their exact derivatives."""

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import casadi
import numpy as np

from stochepi.expressions.tree import ARITHMETIC, Expr, evaluate
from stochepi.numerics.arrays import Array

_FUNCTIONS = {
    **ARITHMETIC,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "abs": casadi.fabs,
    "min": casadi.fmin,
    "max": casadi.fmax,
    "where": casadi.if_else,
    **{name: getattr(casadi, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
}


def column(trees: Iterable[Expr], values: Mapping[str, Any]) -> Any:
    """The column of some trees, with CasADi symbols or numbers for their names."""
    return casadi.vertcat(casadi.SX(0, 1), *(evaluate(tree, values, _FUNCTIONS) for tree in trees))


def symbols(names: Iterable[str]) -> tuple[Any, dict[str, Any]]:
    """A column of new symbols, and each by its name."""
    listed = list(names)
    vector = casadi.SX.sym("x", len(listed))
    return vector, {name: vector[k] for k, name in enumerate(listed)}


def on_arrays(function: Any) -> Callable[..., list[Array]]:
    """A CasADi function with dense results, called on numpy's own memory: its conversions cost more than it does."""
    buffer, trigger = function.buffer()
    inputs = [np.zeros(function.size_in(k), order="F") for k in range(function.n_in())]
    outputs = [np.zeros(function.size_out(k), order="F") for k in range(function.n_out())]
    for attach, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
        for k, array in enumerate(arrays):
            attach(k, array.ravel(order="F").data)

    def call(*arguments: Any, keep_alive: Any = buffer) -> list[Array]:
        for array, argument in zip(inputs, arguments, strict=True):
            array[:] = argument[:, None] if np.ndim(argument) == 1 else argument
        trigger()
        return [array.copy() for array in outputs]

    return call
