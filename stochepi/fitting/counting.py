"""Observed expressions, in which `incidence(...)` counts who moved.

A flow out of an empty compartment moves nobody, whatever its written rate. So a route such as "S -> V", and a flow's
rate that is written out, both stand for the rate at which the flow really runs.
"""

import dataclasses
import functools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from stochepi.errors import ModelError
from stochepi.expressions.groups import Family
from stochepi.expressions.templates import RouteEnds
from stochepi.expressions.tree import Expr, apply, fold, rebuild, total, var, weighted_sum
from stochepi.expressions.variables import internal
from stochepi.system.equations import Equations, vanishes_with

Factors = Counter[tuple[str, Expr]]  # of a product, each with its operator, "*" or "/"


class Counting:
    """Reads observed expressions for one model. Flows are known by their positions."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.flows, self.states = equations, equations.flows, frozenset(equations.states)

    def parse(self, indices: Sequence[str], text: str, place: str) -> tuple[Family, list[Expr]]:
        """The groups that the indices run over, and the expression's tree for each entry."""
        # While the text is read a name stands for each route, so that its rate is not taken for a written one.
        real_rates: dict[Expr, Expr] = {}

        def route_rate(ends: RouteEnds) -> Expr | None:
            if not (flows := self._along(ends)):
                return None
            route = internal(f"route{len(real_rates)}")
            real_rates[route] = total(self._real_rate(k) for k in flows)
            return route

        def count_moves(node: Expr, args: list[Expr]) -> Expr:
            is_written = node.op == "incidence" and not any(var(name) in real_rates for name in args[0].names)
            return rebuild(node, [self._as_moved(args[0], place)] if is_written else args)

        scope = dataclasses.replace(self.equations.scope, route_rate=route_rate)
        key = f"observed[{', '.join(indices)}]" if indices else "observed"
        family, trees = scope.define(key, text, place, ("incidence", "integral"))
        counted: dict[Expr, Expr] = {}
        written_out = dict(real_rates)
        return family, [fold(fold(tree, count_moves, counted), rebuild, written_out) for tree in trees.values()]

    def _along(self, ends: RouteEnds) -> list[int]:
        """The flows along a written route."""
        net = Counter[tuple[str, ...]]()
        for count, entries in ends:
            net[entries] += count
        # As in a flow, `S + I -> 2 I` adds one to I. But `S -> S` is a move between two entries of S.
        changes = [(count, entries) for entries, count in net.items() if count] or ends
        wanted = [{(entry, count) for entry in entries} for count, entries in changes]
        fewest = min((entries for _, entries in changes), key=len, default=())
        candidates = sorted({k for entry in fewest for k in self.equations.flows_of.get(entry, ())})
        return [
            k
            for k in candidates
            if len(change := self.flows[k].change.items()) == len(wanted)
            and not any(own.isdisjoint(change) for own in wanted)
        ]

    def _real_rate(self, k: int) -> Expr:
        """The written rate, if that stops by itself when a source is empty, or else the limited one."""
        flow, draining = self.flows[k], self.equations.draining
        if all(name not in draining or vanishes_with(flow.rate, name) for name in flow.sources):
            return flow.rate
        return self.equations.limited_rates[k]

    @functools.cached_property
    def _by_factor(self) -> Mapping[tuple[str, Expr], list[tuple[int, Factors]]]:
        """Each flow with the factors of its rate, filed under the rarest of them."""
        factors = [_factors(flow.rate) for flow in self.flows]
        uses = Counter(factor for own in factors for factor in own)
        filed = defaultdict(list)
        for k, own in enumerate(factors):
            filed[min(own, key=uses.__getitem__)].append((k, own))
        return filed

    def _as_moved(self, tree: Expr, place: str) -> Expr:
        """`tree` with the real rate in each term that is a flow's written rate, or a multiple of it."""
        if not self.equations.draining:
            return tree
        factors = _factors(tree)
        multiples = {}  # for each flow, the factors that are left over
        for k, own in (filed for factor in factors for filed in self._by_factor.get(factor, ())):
            if own <= factors and all(factor.names.isdisjoint(self.states) for _, factor in factors - own):
                multiples[k] = factors - own
        if not multiples:
            return self._sum_as_moved(factors, place) or self._terms_as_moved(tree, place)
        fewest = min(rest.total() for rest in multiples.values())
        closest = sorted(k for k, rest in multiples.items() if rest.total() == fewest)
        if all(self._real_rate(k) is self.flows[k].rate for k in closest):
            return tree
        meant = {_times(self._real_rate(k), multiples[k]) for k in closest}
        if len(meant) > 1:
            raise ModelError(
                f"{place}: that is the rate of {' and of '.join(self.flows[k].place for k in closest[:2])}, and one "
                'may stop for lack of people while another runs. Name the route, as in "incidence(S -> V)".'
            )
        return meant.pop()

    def _sum_as_moved(self, factors: Factors, place: str) -> Expr | None:
        """Looks for rates in a sum over a group, from which the parser took the factors that its terms share."""
        for summed in (factor for operator, factor in factors if (operator, factor.op) == ("*", "sum")):
            shared, (weights, *terms) = factors - Counter([("*", summed)]), summed.args
            whole = [_times(term * weight, shared) for weight, term in zip(weights.numbers, terms, strict=True)]
            moved = [self._as_moved(term, place) for term in whole]
            if moved != whole:
                return weighted_sum([1.0] * len(moved), moved)
        return None

    def _terms_as_moved(self, tree: Expr, place: str) -> Expr:
        """Looks for rates among the terms of a sum, or of a multiple of one."""
        args = list(tree.args)
        for k, arg in enumerate(tree.args):
            is_factor = (tree.op, k) in (("*", 0), ("*", 1), ("/", 0))
            if tree.op in ("+", "-", "neg") or (is_factor and tree.args[1 - k].names.isdisjoint(self.states)):
                args[k] = self._as_moved(arg, place)
        return rebuild(tree, args)


def _factors(tree: Expr, operator: str = "*") -> Factors:
    if tree.op not in ("*", "/"):
        return Counter([(operator, tree)])
    left, right = tree.args
    return _factors(left, operator) + _factors(right, "*" if tree.op == operator else "/")


def _times(tree: Expr, factors: Factors) -> Expr:
    for operator, factor in factors.elements():
        tree = apply(operator, tree, factor)
    return tree
