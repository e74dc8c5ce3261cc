"""From a problem's keywords to its `Objective`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypedDict

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.parser import Scope, Source
from stochepi.expressions.path_statistics import split_statistics
from stochepi.expressions.tree import COMPARISONS, Expr
from stochepi.expressions.variables import TIME
from stochepi.frozen import FrozenDict
from stochepi.model.model import Model, equations_of
from stochepi.model.parse_model import check_delays
from stochepi.system.equations import Equations
from stochepi.system.objective import SIDES, Constraint, Edge, Objective


class ProblemKeywords(TypedDict):
    """The arguments of `Problem` after the model, in the right shapes."""

    cost: Source | None
    terminal_cost: Source | None
    exit_cost: Source | None
    horizon: Source | None
    discount: Source | None
    domain: dict[str, list[Source]]
    reflect: list[str]
    constraints: list[str]
    decisions: dict[str, list[Source]]
    maximize: bool
    intervals: int | None


def parse_objective(model: Model, keywords: ProblemKeywords) -> Objective:
    """The objective of a problem on `model`."""
    equations = equations_of(model)
    scope = equations.scope
    cost = scope.parse(_or_zero(keywords["cost"]), "cost")
    terminal_cost = scope.parse(_or_zero(keywords["terminal_cost"]), "terminal_cost")
    exit_cost = scope.parse(_or_zero(keywords["exit_cost"]), "exit_cost")
    for place, tree in (("terminal_cost", terminal_cost), ("exit_cost", exit_cost)):
        scope.forbid(tree, frozenset(model.controls), place, "states, parameters and t")
    decisions = _decisions(model, keywords["decisions"])

    def fixed(source: Source, place: str) -> float:
        tree = scope.constant(source, place)
        scope.forbid(tree, frozenset(decisions), place, "parameters that are not decisions")
        return equations.value(tree)

    span = math.inf if keywords["horizon"] is None else fixed(keywords["horizon"], "horizon")
    horizon = None if span == math.inf else checks.positive(span, "horizon")
    discount = checks.number(fixed(_or_zero(keywords["discount"]), "discount"), "discount")
    if discount < 0:
        raise ModelError(f"discount: {discount:g} is negative. Give a rate of zero or more.")
    edges = _edges(equations, keywords["domain"], keywords["reflect"])
    constraints: list[Constraint] = []
    for text in keywords["constraints"]:
        constraints += _constraints(scope, text)
    objective = Objective(
        cost=cost,
        terminal_cost=terminal_cost,
        exit_cost=exit_cost,
        horizon=horizon,
        discount=discount,
        edges=edges,
        constraints=tuple(constraints),
        decisions=FrozenDict(decisions),
        intervals=keywords["intervals"],
        sign=-1.0 if keywords["maximize"] else 1.0,
    )
    if keywords["terminal_cost"] and horizon is None:
        raise ModelError("terminal_cost: it is paid at the horizon, and there is none. Add horizon=.")
    if keywords["exit_cost"] and not objective.exits:
        raise ModelError("exit_cost: it is paid on leaving the domain, and no edge lets out. Add domain=.")
    check_delays(equations, objective.places())
    return objective


def _or_zero(source: Source | None) -> Source:
    return 0 if source is None else source


def _decisions(model: Model, written: Mapping[str, Sequence[Source]]) -> dict[str, tuple[float, float]]:
    equations = equations_of(model)
    scope, result = equations.scope, {}
    for name, ends in written.items():
        checks.known(name, model.parameters, "decisions", "parameter")
        place = f"decision {name!r}"
        if name not in equations.constants:
            raise ModelError(f"{place}: it is defined by other parameters. Give it a number.")
        trees = [scope.constant(end, place) for end in ends]
        for tree in trees:
            scope.forbid(tree, frozenset(written), place, "a constraint to order decisions")
        low, high = (checks.number(equations.value(tree), place) for tree in trees)
        if low > high:
            raise ModelError(f"{place}: ({low:g}, {high:g}) is empty. Give (low, high).")
        result[name] = (low, high)
    return result


def _edges(equations: Equations, domain: Mapping[str, Sequence[Source]], reflect: list[str]) -> tuple[Edge, ...]:
    edges = []
    for name, ends in domain.items():
        state = equations.states[checks.known(name, equations.states, "domain", "state")]
        place = f"domain of {name!r}"
        positions = [equations.scope.constant(end, place) for end in ends]
        low, high = map(equations.value, positions)
        if not low < high:
            raise ModelError(f"{place}: ({low:g}, {high:g}) is empty. Give (low, high).")
        if not low <= state.start <= high:
            raise ModelError(
                f"{place}: the start, {state.start:g}, is outside ({low:g}, {high:g}). "
                "Widen the domain or change the initial value."
            )
        if -math.inf < low < 0 and not state.signed:
            raise ModelError(f'{place}: it starts at {low:g}, below zero. Start at 0, or add signed=["{name}"].')
        for side, position, end in zip(SIDES, positions, (low, high), strict=True):
            if math.isfinite(end):
                reflects = name in reflect or f"{name}.{side}" in reflect
                edges.append(Edge(name, side == "high", position, reflects))
    for name in reflect:
        checks.known(name, [*domain, *(edge.name for edge in edges)], "reflect", "edge of the domain")
    return tuple(edges)


def _constraints(scope: Scope, text: str) -> Iterator[Constraint]:
    """One constraint for each link of a chain such as "0 <= I <= cap"."""
    place = f'constraint "{checks.shorten(text)}"'
    links = _links(scope.parse(text, place, ("integral", "final")), place)
    for k, link in enumerate(links, 1):
        statistics, (outside,) = split_statistics([link])
        along_path = not outside.names.isdisjoint(scope.varying | TIME.names)
        if statistics and along_path:
            raise ModelError(f"{place}: mixes a moment with the whole path. Put each state in final().")
        small, large = reversed(link.args) if link.op in (">", ">=") else link.args
        yield Constraint(text if len(links) == 1 else f"{text} (part {k})", small, large, link.op == "==", along_path)


def _links(tree: Expr, place: str) -> list[Expr]:
    """The comparisons whose product is `tree`."""
    if tree.op == "*":
        return _links(tree.args[0], place) + _links(tree.args[1], place)
    if tree.op not in COMPARISONS or tree.op == "!=":
        raise ModelError(f'{place}: write a comparison of things that can vary, such as "I <= 0.1".')
    return [tree]
