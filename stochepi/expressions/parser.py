"""Text to expression trees, by a grammar that has nothing in it but arithmetic.

    comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum        = product {("+" | "-") product}
    product    = power {("*" | "/") power}
    power      = ("+" | "-") power | atom [("**" | "^") power]
    atom       = number | date | label | name ["[" index {"," index} "]"] | call | "(" comparison ")"
    call       = function "(" comparison ({"," comparison} | {"for" name {"," name} ["in" group]} ["if" comparison]) ")"

Python's own parser is no use here: it rejects a parameter called `lambda`.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterable
from typing import NoReturn

from stochepi import checks, limits
from stochepi.expressions.clock import ISO_DATE
from stochepi.expressions.expectations import EXPECTATIONS
from stochepi.expressions.groups import Family, quoted
from stochepi.expressions.lags import delayed, lags_in
from stochepi.expressions.path_statistics import PATH_STATISTICS
from stochepi.expressions.subscripts import (
    Binding,
    Index,
    Indices,
    Route,
    Subscripted,
    merged,
    read_indices,
    read_route,
    subscripted,
)
from stochepi.expressions.templates import Formula, Names, RouteRate, Template, check_size
from stochepi.expressions.tokens import Tokens, is_word, unquoted
from stochepi.expressions.tree import COMPARISONS, ZERO, Expr, num, walk
from stochepi.expressions.variables import TIME

REPRODUCTION = "reproduction_number"

_ONE_ARGUMENT = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "ceil", "sum")
_TWO_OR_MORE = 0  # as an arity
_ARITY = {**dict.fromkeys(_ONE_ARGUMENT, 1), "mod": 2, "lag": 2, "where": 3, "min": _TWO_OR_MORE, "max": _TWO_OR_MORE}
_CONSTANTS = {"pi": num(math.pi), "inf": num(math.inf)}
_OVER_GROUPS = ("sum", "min", "max")
_EVERY = "*"  # marks the indices that a name without brackets is given, as in sum(w*I)
_INSTEAD = {
    "mean": "Costs and outcomes are averaged over paths anyway. For a mean over groups, divide their sum().",
    "probability": "Write the condition alone: its mean over paths is its probability.",
}


class Parser:
    """Reads one text. `statistics` are the functions of whole paths allowed in it, and `bound` its key's indices."""

    def __init__(self, tokens: Tokens, names: Names, statistics: tuple[str, ...], bound: Iterable[str] = ()) -> None:
        self.tokens, self.names, self.statistics = tokens, names, statistics
        self.template = Template(names, tokens.place)
        self.index_names = {*bound, *tokens.index_names()} - {"t"} if names.groups else set()
        self.without_indices: list[Family] = []  # the grouped names that no sum has taken up yet
        self.nesting, self.in_statistic, self.in_expectation = 0, "", ""

    def fail(self, reason: str) -> NoReturn:
        self.tokens.fail(reason)

    def run(self) -> Formula:
        """The rest of the text."""
        tree = self.comparison()
        self.tokens.expect("")
        self.refuse_missing_indices(self.without_indices)
        return Formula(self.template, tree)

    def route(self, states: Collection[str], whole_names: bool = False) -> Route:
        """The states of a flow. With `whole_names`, a grouped one needs no indices."""
        route = []
        for count, name, indices in read_route(self.tokens):
            family = self.names.families[checks.known(name, states, self.tokens.place, "state")]
            if family.groups and not indices and not whole_names:
                self.refuse_missing_indices([family])
            route.append((count, self.entries(family, indices)))
        return route

    def entries(self, family: Family, indices: tuple[Index, ...]) -> Subscripted:
        indices = indices or tuple(Index(_EVERY + dim) for dim in family.dims)
        return subscripted(family, indices, self.names.groups, self.tokens.place)

    def refuse_missing_indices(self, families: list[Family]) -> None:
        for family in families:
            name, indices = family.name, ", ".join("abcdefgh"[: len(family.groups)])
            self.fail(
                f"{name!r} has an entry for each {' and '.join(family.groups)}. Write {name}[{indices}] with an "
                f"index, sum({name}) for the total, or {checks.shorten(family.entry((0,) * len(family.groups)))}."
            )

    def combine(self, op: str, *args: Expr) -> Expr:
        tree = self.template.combine(op, *args)
        finite = all(arg.op == "num" and math.isfinite(arg.value) for arg in args)
        if math.isnan(tree.value) or (finite and math.isinf(tree.value)):
            self.fail(f"{op!r} of {' and '.join(f'{a.value:g}' for a in args)} is not a finite number.")
        check_size(tree, self.tokens.place)
        return tree

    def comparison(self) -> Expr:
        """A chain such as `a < b <= c` is the product of its links."""
        left = self.sum()
        result = None
        while self.tokens.next in COMPARISONS:
            op = self.tokens.take()
            right = self.sum()
            link = self.combine(op, left, right)
            result = link if result is None else self.combine("*", result, link)
            left = right
        return left if result is None else result

    def chain(self, operators: tuple[str, ...], operand: Callable[[], Expr]) -> Expr:
        tree = operand()
        while self.tokens.next in operators:
            tree = self.combine(self.tokens.take(), tree, operand())
        return tree

    def sum(self) -> Expr:
        return self.chain(("+", "-"), self.product)

    def product(self) -> Expr:
        return self.chain(("*", "/"), self.power)

    def power(self) -> Expr:
        self.nesting += 1
        if self.nesting > limits.EXPRESSION_NESTING:
            self.fail(f"nested more than {limits.EXPRESSION_NESTING} deep. Remove brackets.")
        if self.tokens.next in ("+", "-"):
            tree = self.combine("neg", self.power()) if self.tokens.take() == "-" else self.power()
        else:
            tree = self.atom()
            if self.tokens.next in ("**", "^"):
                self.tokens.take()
                tree = self.combine("**", tree, self.power())
        self.nesting -= 1
        return tree

    def atom(self) -> Expr:
        token = self.tokens.take()
        if not token:
            self.fail("ends where a number or name is needed.")
        if token == "(":
            tree = self.comparison()
            self.tokens.expect(")")
            return tree
        if (text := unquoted(token)) is not None or ISO_DATE.fullmatch(token):
            return self.label_or_date(token if text is None else text)
        if token[0] in "0123456789." and token != ".":
            if math.isinf(float(token)):
                self.fail(f"{checks.shorten(token)} is too large for a floating-point number.")
            return num(float(token))
        if token[0] == "`" and len(token) > 2:
            return self.name(token[1:-1])
        if not is_word(token):
            self.fail(f"unexpected {token!r} where a number or name is needed.")
        return self.call(token) if self.tokens.next == "(" else self.name(token)

    def label_or_date(self, text: str) -> Expr:
        """A label is worth what an index is worth when it stands for it, so that `a == '40+'` can be asked."""
        positions = {labels.index(text) for labels in self.names.groups.values() if text in labels}
        if len(positions) == 1:
            return num(positions.pop())
        if positions:
            self.fail(f"{checks.shorten(quoted(text))} is a label of several groups. Use a parameter with 0 and 1.")
        if ISO_DATE.match(text):
            return num(self.names.clock.time(text, self.tokens.place))
        labels = [str(label) for labels in self.names.groups.values() for label in labels]
        self.fail(f"{checks.shorten(quoted(text))} is neither a date nor a label. {checks.hint(text, labels)}")

    def name(self, name: str) -> Expr:
        names, indices = self.names, read_indices(self.tokens)
        family = names.families.get(name) or (Family(name) if name in names.meanings else None)
        if family and not (family.groups and not indices and name in self.index_names):
            if family.groups and not indices:
                self.without_indices.append(family)
            return self.template.entry(self.entries(family, indices))
        if not indices and name in self.index_names:
            return self.template.hole({name: name if name in names.groups else ""}, lambda at: _worth(at, name))
        if not indices and (name == "t" or name in _CONSTANTS):
            return _CONSTANTS.get(name, TIME + names.clock.offset)
        self.fail(f"unknown name {checks.shorten(name)!r}. {checks.hint(name, names.families or names.meanings)}")

    def call(self, name: str) -> Expr:
        functions = _ARITY | dict.fromkeys(self.statistics, 1)
        self.tokens.expect("(")
        if name == REPRODUCTION:
            return self.reproduction_number()
        if name not in functions:
            if name in self.names.meanings or name in self.names.families:
                self.fail(f"{name!r} is not a function. Write {name}*(...), or lag({name}, delay).")
            if name in PATH_STATISTICS:
                self.fail(f"{name}() describes a whole path and cannot be used here.")
            if name in EXPECTATIONS:
                self.fail(f"{name}() is taken over all paths, and can be used only in constraints. {_INSTEAD[name]}")
            self.fail(f"unknown function {checks.shorten(name)!r}. {checks.hint(name, functions)}")
        if name in self.statistics:
            return self.expectation(name) if name in EXPECTATIONS else self.statistic(name)
        earlier = len(self.without_indices)
        args = [self.comparison()]
        has_whole_names = len(self.without_indices) > earlier and self.tokens.next == ")"
        if name == "sum" or (name in _OVER_GROUPS and (self.tokens.next == "for" or has_whole_names)):
            return self.over_groups(name, args[0], earlier)
        while self.tokens.skip(","):
            args.append(self.comparison())
        self.tokens.expect(")")
        wanted = functions[name]
        fits = len(args) >= 2 if wanted == _TWO_OR_MORE else len(args) == wanted
        if not fits:
            self.fail(f"{name}() takes {wanted or 'two or more'} argument(s), not {len(args)}.")
        if name == "lag":
            return self.lag(*args)
        if wanted == _TWO_OR_MORE:
            return functools.reduce(lambda a, b: self.combine(name, a, b), args)
        return self.combine(name, *args)

    def over_groups(self, name: str, body: Expr, earlier: int) -> Expr:
        """The rest of `sum(C[a, b]*I[b] for b)` or of `max(I)`. `earlier` names without indices came before it."""
        template, over = self.template, self.for_clauses()
        condition = self.comparison() if over and name == "sum" and self.tokens.skip("if") else None
        if self.tokens.next == ",":
            self.fail("sum() takes one argument. Write sum(S + I), or sum(S[a] + I[a] for a).")
        self.tokens.expect(")")
        if condition is not None:
            body = self.combine("*", condition, body)
        whole_names, self.without_indices = self.without_indices[earlier:], self.without_indices[:earlier]
        if over:
            self.refuse_missing_indices(whole_names)
        for family in whole_names:
            over |= self.entries(family, ()).indices
        if not over:
            self.fail("sum() has no group to add over. Write sum(I) of a name with groups, or sum(I[b] for b).")
        known = merged([over, template.indices(body)], self.tokens.place)
        if body is ZERO:
            return ZERO
        for index in over:
            if not known[index]:
                self.fail(f"nothing tells the group of {index!r}. Use it in brackets, or write: for {index} in age.")
        over = {index: known[index] for index in over}
        return template.total(body, over) if name == "sum" else template.extreme(name, body, over)

    def for_clauses(self) -> dict[str, str]:
        """The indices of "for a, b" or "for a in age for b", with their groups if those are stated."""
        over: dict[str, str] = {}
        while self.tokens.skip("for") or (over and self.tokens.skip(",")):
            if not is_word(index := self.tokens.take()):
                self.fail("an index follows 'for', as in sum(I[b] for b).")
            over[index] = index if index in self.names.groups else ""
            if self.tokens.skip("in"):
                over[index] = checks.known(self.tokens.take(), self.names.groups, self.tokens.place, "group")
        return over

    def statistic(self, name: str) -> Expr:
        if self.in_statistic:
            self.fail(f"{self.in_statistic}() cannot hold another function of the whole path.")
        self.in_statistic = name
        route_rate = self.names.route_rate
        operand = self.moved(route_rate) if route_rate and self.tokens.has_route() else self.comparison()
        if self.tokens.next == ",":
            self.fail(f"{name}() takes 1 argument(s), not more.")
        self.tokens.expect(")")
        self.in_statistic = ""
        tree = self.combine(name, operand)
        return self.combine("+", tree, self.names.clock.offset) if name == "first_time" else tree

    def expectation(self, name: str) -> Expr:
        """The rest of `probability(peak(I) > cap)` or of `mean(final(I))`."""
        if self.in_expectation:
            self.fail(f"{self.in_expectation}() cannot hold {name}(). Write them side by side.")
        if self.in_statistic:
            inner = f"{self.in_statistic}(...)"
            self.fail(f"{inner} is of one path, and cannot hold {name}(). Put {inner} inside {name}().")
        self.in_expectation = name
        operand = self.comparison()
        if self.tokens.next in (",", "for"):
            self.fail(f"{name}() takes one argument, and is taken over paths. Over groups, use sum() or max().")
        self.tokens.expect(")")
        self.in_expectation = ""
        return self.combine(name, operand)

    def moved(self, route_rate: RouteRate) -> Expr:
        """The rate along a route. A name without indices stands for any of its entries."""
        route = self.route(self.names.families, whole_names=True)
        indices, rates = self.written_indices(state for _, state in route), {}
        for binding in self.names.bindings(indices, self.tokens.place):
            rate = route_rate([(count, self.named_by(state, binding)) for count, state in route])
            if rate is not None:
                rates[tuple(binding.values())] = rate
        if not rates:
            sides = [" + ".join(state.family.name for count, state in route if count * sign > 0) for sign in (-1, 1)]
            self.fail(f"the model has no flow {' -> '.join(sides).strip()}. Name one, or write its rate.")
        return self.template.hole(indices, lambda at: rates.get(tuple(at[index] for index in indices), ZERO))

    def written_indices(self, states: Iterable[Subscripted]) -> Indices:
        indices = merged((state.indices for state in states), self.tokens.place)
        return {name: group for name, group in indices.items() if not name.startswith(_EVERY)}

    def named_by(self, state: Subscripted, binding: Binding) -> tuple[str, ...]:
        """The entry that some indices name, or none if it is outside its group; or all, if none were written."""
        if any(name.startswith(_EVERY) for name in state.indices):
            return state.family.entries
        positions = state.positions(binding)
        return () if positions is None else (state.family.entry(positions),)

    def reproduction_number(self) -> Expr:
        """The rest of `reproduction_number(E, I)`."""
        reproduction, place = self.names.reproduction, self.tokens.place
        if reproduction is None:
            self.fail(
                f"{REPRODUCTION}() follows from the flows, so it cannot be used here. "
                f'Make it an observable that no flow reads, as in {{"Rt": "{REPRODUCTION}(E, I)"}}.'
            )
        infected: list[Subscripted] = []
        while not infected or self.tokens.skip(","):
            name = checks.known(self.tokens.take(), self.names.families, place, "state")
            infected.append(self.entries(self.names.families[name], read_indices(self.tokens)))
        self.tokens.expect(")")

        def fill(binding: Binding) -> Expr:
            return reproduction([entry for state in infected for entry in self.named_by(state, binding)], place)

        return self.template.hole(self.written_indices(infected), fill)

    def lag(self, operand: Expr, delay: Expr) -> Expr:
        template, names = self.template, self.names

        def fill(binding: Binding) -> Expr:
            wait = template.filled(delay, binding)
            names.forbid(wait, names.moving, f"{self.tokens.place}: the delay", "only numbers and parameters")
            tree = delayed(template.filled(operand, binding), wait, names.varying)
            if lags_in([tree]) and any(node.op in (*PATH_STATISTICS, *EXPECTATIONS) for node in walk(wait)):
                self.fail("the delay cannot be a function of the whole path; use only numbers and parameters.")
            return tree

        return template.hole(merged(map(template.indices, (operand, delay)), self.tokens.place), fill)


def _worth(binding: Binding, index: str) -> Expr:
    """An index as a number: its label if that is one, and else its position from 0."""
    position, label = binding[index]
    return num(position if isinstance(label, str) else label)
