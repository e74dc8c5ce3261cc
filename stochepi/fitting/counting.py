"""Observed expressions, in which `incidence(...)` counts who moved.

A flow out of an empty compartment moves nobody, whatever its written rate. So a route such as "S -> V", and a flow's
rate that is written out, both stand for the rate at which the flow really runs.
"""

import re
from collections import Counter

from stochepi.errors import ModelError
from stochepi.expressions.parser import Scope
from stochepi.expressions.tree import ZERO, Expr, apply, fold, rebuild, substitute, total, var
from stochepi.model.parse_model import parse_route
from stochepi.system.equations import Equations, Flow

Factors = Counter[tuple[str, Expr]]  # of a product, each with its operator, "*" or "/"

_ROUTE = re.compile(r"\b(incidence|integral)\s*\(([^()`]*(?:->|→)[^()`]*)\)")


def parse_observed(equations: Equations, text: str, place: str) -> Expr:
    """The tree of an observed expression."""
    meanings = dict(equations.scope.meanings)
    real_rates: dict[str, Expr] = {}  # by route

    def name_route(call: re.Match[str]) -> str:
        function, route = call[1], call[2].strip()
        change = parse_route(route, equations.states, place)
        flows = [flow for flow in equations.flows if flow.change == change]
        if not flows:
            raise ModelError(f"{place}: the model has no flow {route}. Name one, or write its rate.")
        # With its arrow, a route is no name that the model could declare.
        meanings[route] = var(route)
        real_rates[route] = total(_real_rate(equations, flow) for flow in flows)
        return f"{function}(`{route}`)"

    def count_moves(node: Expr, args: list[Expr]) -> Expr:
        return rebuild(node, [_as_moved(equations, args[0], place)] if node.op == "incidence" else args)

    source = _ROUTE.sub(name_route, text) if isinstance(text, str) else text
    tree = Scope(meanings, equations.scope.varying).parse(source, place, ("incidence", "integral"))
    return substitute(fold(tree, count_moves), real_rates)


def _real_rate(equations: Equations, flow: Flow) -> Expr:
    """The written rate, if that stops by itself when a source is empty, or else the limited one."""
    if all(name in equations.signed or substitute(flow.rate, {name: 0}) is ZERO for name in flow.sources):
        return flow.rate
    return equations.limited_rates[equations.flows.index(flow)]


def _as_moved(equations: Equations, tree: Expr, place: str) -> Expr:
    """`tree` with the real rate in each term that is a flow's written rate, or a multiple of it."""
    factors = _factors(tree)
    multiples = []
    for flow in equations.flows:
        own = _factors(flow.rate)
        if own <= factors and all(factor.names.isdisjoint(equations.states) for _, factor in factors - own):
            multiples.append((flow, factors - own))
    if not multiples:
        return _terms_as_moved(equations, tree, place)
    fewest = min(rest.total() for _, rest in multiples)
    closest = [(flow, rest) for flow, rest in multiples if rest.total() == fewest]
    meant = {_times(_real_rate(equations, flow), rest) for flow, rest in closest}
    if all(_real_rate(equations, flow) is flow.rate for flow, _ in closest):
        return tree
    if len(meant) > 1:
        raise ModelError(
            f"{place}: that is the rate of {' and of '.join(flow.place for flow, _ in closest)}, and one may stop "
            'for lack of people while another runs. Name the route, as in "incidence(S -> V)".'
        )
    return meant.pop()


def _terms_as_moved(equations: Equations, tree: Expr, place: str) -> Expr:
    """Looks for rates among the terms of a sum, or of a multiple of one."""
    args, states = list(tree.args), equations.states
    for k, arg in enumerate(tree.args):
        is_scaled = (tree.op, k) in (("*", 0), ("*", 1), ("/", 0)) and tree.args[1 - k].names.isdisjoint(states)
        if is_scaled or tree.op in ("+", "-", "neg"):
            args[k] = _as_moved(equations, arg, place)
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
