"""Text to expression trees, by a grammar that has nothing in it but arithmetic.

    comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum        = product {("+" | "-") product}
    product    = power {("*" | "/") power}
    power      = ("+" | "-") power | atom [("**" | "^") power]
    atom       = number | name | function "(" comparison {"," comparison} ")" | "(" comparison ")"

Python's own parser is no use here: it rejects a parameter called `lambda`.
"""

import functools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NoReturn

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.lags import delayed, lags_in
from stochepi.expressions.path_statistics import PATH_STATISTICS
from stochepi.expressions.tree import COMPARISONS, Expr, apply, num, walk
from stochepi.expressions.variables import TIME, label_of

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|`[^`]+`|\*\*|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_ARITY = {"exp": 1, "log": 1, "sqrt": 1, "sin": 1, "cos": 1, "tanh": 1, "abs": 1, "where": 3, "lag": 2}
_BUILT_IN = {"t": TIME, "pi": num(math.pi), "inf": num(math.inf)}
_TWO_OR_MORE = 0  # as an arity

Source = float | str  # an expression as its author gives it


@dataclass(frozen=True)
class Scope:
    """What each name stands for, and which of the underlying names change with time."""

    meanings: Mapping[str, Expr]
    varying: frozenset[str] = field(default_factory=frozenset)

    def parse(self, source: Source, place: str, statistics: tuple[str, ...] = ()) -> Expr:
        """The tree of a text or number. `statistics` are the functions of a whole path allowed in it."""
        if not isinstance(source, str):
            return num(checks.number(source, place, infinite=True))
        return _Parser(source, place, self, statistics).run()

    def constant(self, source: Source, place: str) -> Expr:
        """The tree of an expression that may use parameters only."""
        tree = self.parse(source, place)
        self.forbid(tree, self.varying | TIME.names, place, "only numbers and parameters")
        return tree

    def forbid(self, tree: Expr, names: frozenset[str], place: str, allowed: str) -> None:
        """Refuse a tree that uses any of `names`."""
        for name in sorted(tree.names & names):
            raise ModelError(f"{place}: cannot depend on {label_of(name)!r}; use {allowed}.")


def mentioned(source: Source) -> set[str]:
    """The words of an expression without their backticks, for ordering definitions before they are parsed."""
    if not isinstance(source, str):
        return set()
    return {token.strip("`") for token in _TOKEN.findall(source[: limits.EXPRESSION_CHARACTERS])}


class _Parser:
    def __init__(self, text: str, place: str, scope: Scope, statistics: tuple[str, ...]) -> None:
        self.place, self.scope, self.statistics = place, scope, statistics
        if len(text) > limits.EXPRESSION_CHARACTERS:
            self.fail(f"over {limits.EXPRESSION_CHARACTERS:,} characters. Split it into observables.")
        # A stack with the next token on top, and "" for the end of the text.
        self.tokens = ["", *reversed(_TOKEN.findall(text.translate(_TYPOGRAPHY)))]
        self.nesting = 0

    def fail(self, reason: str) -> NoReturn:
        raise ModelError(f"{self.place}: {reason}")

    def run(self) -> Expr:
        tree = self.comparison()
        self.expect("")
        return tree

    def expect(self, token: str) -> None:
        found = self.tokens.pop()
        if found == token:
            return
        if not found:
            self.fail(f"ends where {token!r} is needed.")
        advice = {
            "=": "Compare with == or <=.",
            ",": "Write decimals with a point.",
            "and": "Multiply conditions: (a < b)*(c < d).",
            "or": "Use max(a < b, c < d).",
        }.get(found, "Join terms with + - * / or **.")
        self.fail(f"unexpected {checks.shorten(found)!r}. {advice}")

    def combine(self, op: str, *args: Expr) -> Expr:
        tree = apply(op, *args)
        finite = all(arg.op == "num" and math.isfinite(arg.value) for arg in args)
        if math.isnan(tree.value) or (finite and math.isinf(tree.value)):
            self.fail(f"{op!r} of {' and '.join(f'{a.value:g}' for a in args)} is not a finite number.")
        if tree.size > limits.EXPRESSION_NODES or tree.depth > limits.EXPRESSION_DEPTH:
            self.fail(
                f"too large with its observables written out (the limits are {limits.EXPRESSION_NODES:,} "
                f"terms, and {limits.EXPRESSION_DEPTH} operations in a row). Simplify or bracket it."
            )
        return tree

    def comparison(self) -> Expr:
        """A chain such as `a < b <= c` is the product of its links."""
        left = self.sum()
        result = None
        while self.tokens[-1] in COMPARISONS:
            op = self.tokens.pop()
            right = self.sum()
            link = self.combine(op, left, right)
            result = link if result is None else self.combine("*", result, link)
            left = right
        return left if result is None else result

    def chain(self, operators: tuple[str, ...], operand: Callable[[], Expr]) -> Expr:
        tree = operand()
        while self.tokens[-1] in operators:
            tree = self.combine(self.tokens.pop(), tree, operand())
        return tree

    def sum(self) -> Expr:
        return self.chain(("+", "-"), self.product)

    def product(self) -> Expr:
        return self.chain(("*", "/"), self.power)

    def power(self) -> Expr:
        self.nesting += 1
        if self.nesting > limits.EXPRESSION_NESTING:
            self.fail(f"nested more than {limits.EXPRESSION_NESTING} deep. Remove brackets.")
        if self.tokens[-1] in ("+", "-"):
            tree = self.combine("neg", self.power()) if self.tokens.pop() == "-" else self.power()
        else:
            tree = self.atom()
            if self.tokens[-1] in ("**", "^"):
                self.tokens.pop()
                tree = self.combine("**", tree, self.power())
        self.nesting -= 1
        return tree

    def atom(self) -> Expr:
        token = self.tokens.pop()
        if not token:
            self.fail("ends where a number or name is needed.")
        if token == "(":
            tree = self.comparison()
            self.expect(")")
            return tree
        if token[0] in "0123456789." and token != ".":
            if math.isinf(float(token)):
                self.fail(f"{checks.shorten(token)} is too large for a floating-point number.")
            return num(float(token))
        if token[0] == "`" and len(token) > 2:
            token = token[1:-1]
        elif not (token[0].isalpha() or token[0] == "_"):
            self.fail(f"unexpected {token!r} where a number or name is needed.")
        elif self.tokens[-1] == "(":
            return self.call(token)
        meaning = self.scope.meanings.get(token, _BUILT_IN.get(token))
        if meaning is None:
            self.fail(f"unknown name {checks.shorten(token)!r}. {checks.hint(token, self.scope.meanings)}")
        return meaning

    def call(self, name: str) -> Expr:
        functions = _ARITY | {"min": _TWO_OR_MORE, "max": _TWO_OR_MORE} | dict.fromkeys(self.statistics, 1)
        if name not in functions:
            if name in self.scope.meanings:
                self.fail(f"{name!r} is not a function. Write {name}*(...), or lag({name}, delay).")
            if name in PATH_STATISTICS:
                self.fail(f"{name}() describes a whole path and cannot be used here.")
            self.fail(f"unknown function {checks.shorten(name)!r}. {checks.hint(name, functions)}")
        args: list[Expr] = []
        while self.tokens[-1] == ("," if args else "("):
            self.tokens.pop()
            args.append(self.comparison())
        self.expect(")")
        wanted = functions[name]
        fits = len(args) >= 2 if wanted == _TWO_OR_MORE else len(args) == wanted
        if not fits:
            self.fail(f"{name}() takes {wanted or 'two or more'} argument(s), not {len(args)}.")
        if name in self.statistics and any(node.op in PATH_STATISTICS for node in walk(*args)):
            self.fail(f"{name}() cannot hold another function of the whole path.")
        if name == "lag":
            return self.lag(*args)
        if wanted == _TWO_OR_MORE:
            return functools.reduce(lambda a, b: self.combine(name, a, b), args)
        return self.combine(name, *args)

    def lag(self, operand: Expr, delay: Expr) -> Expr:
        moving = self.scope.varying | TIME.names
        self.scope.forbid(delay, moving, f"{self.place}: the delay", "only numbers and parameters")
        tree = delayed(operand, delay, self.scope.varying)
        if lags_in([tree]) and any(node.op in PATH_STATISTICS for node in walk(delay)):
            self.fail("the delay cannot be a function of the whole path; use only numbers and parameters.")
        return tree
