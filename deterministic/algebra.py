"""Expression trees as CasADi expressions, which gives the optimisers their exact derivatives."""

import operator
from collections.abc import Iterable, Mapping

import casadi
import numpy as np

from stochepi.expressions.tree import ARITHMETIC, Expr, Operations, evaluate
from stochepi.io.interrupts import check_cancelled
from stochepi.numerics.arrays import Array, Numbers

_OPERATIONS: Operations = {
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


def column(trees: Iterable[Expr], values: Mapping[str, casadi.SX | float]) -> casadi.SX:
    """The column of some trees, with CasADi symbols or numbers for their names."""
    return casadi.vertcat(casadi.SX(0, 1), *(evaluate(tree, values, _OPERATIONS) for tree in trees))


def symbols(names: Iterable[str]) -> tuple[casadi.SX, dict[str, casadi.SX]]:
    """A column of new symbols, and each by its name."""
    listed = list(names)
    vector = casadi.SX.sym("x", len(listed))
    return vector, {name: vector[k] for k, name in enumerate(listed)}


class OnArrays:
    """A CasADi function with dense results, called on numpy's own memory: its conversions cost more than it does."""

    def __init__(self, function: casadi.Function) -> None:
        self.buffer, self.trigger = function.buffer()
        self.inputs = [np.zeros(function.size_in(k), order="F") for k in range(function.n_in())]
        self.outputs = [np.zeros(function.size_out(k), order="F") for k in range(function.n_out())]
        for k, array in enumerate(self.inputs):
            self.buffer.set_arg(k, array.ravel(order="F").data)
        for k, array in enumerate(self.outputs):
            self.buffer.set_res(k, array.ravel(order="F").data)

    def __call__(self, *arguments: Numbers) -> list[Array]:
        check_cancelled()  # CasADi may have swallowed Ctrl-C
        for array, argument in zip(self.inputs, arguments, strict=True):
            array[:] = np.reshape(argument, (-1, 1)) if np.ndim(argument) == 1 else argument
        self.trigger()
        return [array.copy() for array in self.outputs]
