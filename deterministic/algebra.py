"""Expression trees as CasADi expressions, which gives the optimisers their exact derivatives."""

import operator
from collections.abc import Iterable, Mapping

import casadi
import numpy as np

from stochepi.expressions.tree import ARITHMETIC, TABLES, Expr, Operations, Point, evaluate_all, fold, rebuild
from stochepi.expressions.variables import PHASE, TIME, internal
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
    **{name: getattr(casadi, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "floor", "ceil")},
    "mod": lambda a, b: a - b * casadi.floor(a / b),
}
KNOWN_OPS = frozenset([*_OPERATIONS, *TABLES])


class Timetable:
    """Takes the tables of inputs out of trees. They follow time alone, so CasADi is handed their values as numbers."""

    def __init__(self) -> None:
        self._tables: dict[str, Expr] = {}
        self._done: dict[Expr, Expr] = {}

    @property
    def names(self) -> list[str]:
        """The time, the phase, and what stands for each table that has been met."""
        return [TIME.name, PHASE.name, *self._tables]

    def without_tables(self, tree: Expr) -> Expr:
        """`tree` with a name in place of each table."""
        return fold(tree, self._visit, self._done)

    def values(self, constants: Point, times: Array, phases: Array) -> Array:
        """Those of `names`, over (name, time)."""
        tables = evaluate_all(self._tables.values(), {**constants, TIME.name: times, PHASE.name: phases})
        return np.array(np.broadcast_arrays(times, phases, *tables))

    def _visit(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op not in TABLES:
            return rebuild(node, args)
        variable = internal(f"given{len(self._tables)}")
        self._tables[variable.name] = node
        return variable


def column(trees: Iterable[Expr], values: Mapping[str, casadi.SX | float]) -> casadi.SX:
    """The column of some trees, with CasADi symbols or numbers for their names."""
    return casadi.vertcat(casadi.SX(0, 1), *evaluate_all(trees, values, _OPERATIONS))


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
