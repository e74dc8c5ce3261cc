"""The source of the small functions that looped code is made of. It depends on a statement's shape alone."""

import functools
from collections.abc import Mapping

from stochepi.expressions.tree import Expr, num, var
from stochepi.native.code import function_of
from stochepi.native.forms import Lines, Varies, lines_of
from stochepi.native.instructions import GROUP
from stochepi.native.routines import Piece
from stochepi.native.statements import NORMAL, ROW, SHARED, Shape

_KEPT_SOURCES = 1024  # far more than one process meets, and each is a few hundred bytes


@functools.cache
def calling(kernel: Piece) -> str:
    """The piece that is a hand-written kernel."""
    return function_of([f"{kernel.__module__}.{kernel.__name__}(w, z, p, n, table)"])


@functools.lru_cache(_KEPT_SOURCES)
def for_rows(shape: Shape) -> str:
    """The piece that runs one statement over the columns. Its entry is the places of its result and its operands."""
    kinds = _kinds(shape)
    forms = {ROW: "read(a{0}, i)", NORMAL: "1.0 * read(z, a{0} + i)", SHARED: "p[a{0}]"}
    lines = _lines(shape, {name: forms[kind].format(name) for name, kind in kinds.items()})
    places = []
    for name, kind in kinds.items():
        place = f"table[{int(name) + 1}]"
        places.append(f"a{name} = row(w, p, {place})" if kind == ROW else f"a{name} = {place}")
    before = ["out = row(w, p, table[1])", *places, *lines.shared]
    return function_of(before, f"for i in range(n * {GROUP}):", [*lines.own, f"write(out, i, {lines.results[0]})"])


@functools.lru_cache(_KEPT_SOURCES)
def for_numbers(shape: Shape) -> str:
    """The piece that runs many statements on single numbers, which all lie in `p`."""
    kinds = _kinds(shape)
    lines = _lines(shape, {name: f"p[table[k + {name}]]" for name in kinds})
    body = [*lines.shared, *lines.own, f"p[table[k]] = {lines.results[0]}", f"k += {len(kinds) + 1}"]
    return function_of(["k = 1"], "while k < table[0]:", body)


def _kinds(shape: Shape) -> dict[str, str]:
    """The kind of each operand. Its name is its number, from 1."""
    kinds = [step.op for step in shape if step.op in (ROW, SHARED, NORMAL)]
    return {str(k + 1): kind for k, kind in enumerate(kinds)}


def _lines(shape: Shape, operands: Mapping[str, str]) -> Lines:
    names = iter(operands)
    nodes: list[Expr] = []
    for step in shape:
        if step.args:
            nodes.append(Expr(step.op, tuple(nodes[arg] for arg in step.args)))
        else:
            nodes.append(num(step.value) if step.op == "num" else var(next(names)))
    varies = Varies({name for name, kind in _kinds(shape).items() if kind != SHARED})
    return lines_of(nodes[-1:], varies, (), lambda node, _: operands[node.name])
