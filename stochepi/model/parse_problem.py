"""From a problem's keywords to its `Objective`."""

import math
from collections.abc import Mapping, Sequence
from typing import TypedDict

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.scope import Scope, Written
from stochepi.expressions.tokens import Source
from stochepi.expressions.tree import Expr, names_in
from stochepi.frozen import FrozenDict
from stochepi.model.model import Model, equations_of
from stochepi.model.model_keywords import name_of
from stochepi.model.parse_constraints import parse_constraints
from stochepi.model.parse_model import check_delays, parse_ranges, refuse_radius
from stochepi.system.equations import Equations
from stochepi.system.objective import SIDES, Edge, Objective


class ProblemKeywords(TypedDict):
    """The arguments of `Problem` after the model, in the right shapes."""

    cost: Source | None
    terminal_cost: Source | None
    exit_cost: Source | None
    horizon: Source | None
    discount: Source | None
    domain: dict[str, list[Written]]
    reflect: list[str]
    constraints: list[str]
    decisions: dict[str, list[Written]]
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
        scope.forbid(tree, frozenset(equations.controls), place, "states, parameters and t")
    decisions = _decisions(equations, keywords["decisions"])

    def fixed(tree: Expr, place: str) -> float:
        scope.forbid(scope.fixed(tree, place), frozenset(decisions), place, "parameters that are not decisions")
        return equations.value(tree)

    end = math.inf if keywords["horizon"] is None else keywords["horizon"]
    horizon = _time_left(equations, fixed(scope.moment(end, "horizon").bound_by({}).at({}), "horizon"))
    discount = checks.number(fixed(scope.parse(_or_zero(keywords["discount"]), "discount"), "discount"), "discount")
    if discount < 0:
        raise ModelError(f"discount: {discount:g} is negative. Give a rate of zero or more.")
    edges = _edges(equations, keywords["domain"], keywords["reflect"])
    constraints = parse_constraints(equations, keywords["constraints"], decisions.keys())
    read = names_in(constraint.excess for constraint in constraints) - decisions.keys()
    objective = Objective(
        cost=cost,
        terminal_cost=terminal_cost,
        exit_cost=exit_cost,
        horizon=horizon,
        discount=discount,
        edges=edges,
        constraints=constraints,
        decisions=FrozenDict(decisions),
        intervals=keywords["intervals"],
        sign=-1.0 if keywords["maximize"] else 1.0,
        constants=FrozenDict({name: value for name, value in equations.constants.items() if name in read}),
    )
    if keywords["terminal_cost"] and horizon is None:
        raise ModelError("terminal_cost: it is paid at the horizon, and there is none. Add horizon=.")
    if keywords["exit_cost"] and not objective.exits:
        raise ModelError("exit_cost: it is paid on leaving the domain, and no edge lets out. Add domain=.")
    check_delays(equations, objective.places())
    refuse_radius(equations, objective.places())
    return objective


def _or_zero(source: Source | None) -> Source:
    return 0 if source is None else source


def _time_left(equations: Equations, end: float) -> float | None:
    """From the model's initial time to the horizon; None if there is none."""
    clock = equations.clock
    if end <= clock.origin and (clock.origin or clock.start):
        raise ModelError(
            f"horizon: {clock.shown(end - clock.origin)} is not after the start, {clock.shown(0)}. Give a later one."
        )
    return None if end == math.inf else checks.positive(end - clock.origin, "horizon")


def _decisions(equations: Equations, written: Mapping[str, Sequence[Written]]) -> dict[str, tuple[float, float]]:
    scope, result = equations.scope, {}
    ranges = parse_ranges(scope, written, "decision")
    chosen = frozenset(ranges)
    for name, ends in ranges.items():
        place = f"decision {name!r}"
        if name not in equations.constants and name_of(name) in scope.matrices:
            raise ModelError(f'{place}: give it a number under a key of its own, as in parameters={{"{name}": 0.1}}.')
        if name not in equations.constants:
            raise ModelError(f"{place}: it is defined by other parameters. Give it a number.")
        trees = [scope.fixed(end, place) for end in ends]
        for tree in trees:
            scope.forbid(tree, chosen, place, "a constraint to order decisions")
        low, high = (checks.number(equations.value(tree), place) for tree in trees)
        if low > high:
            raise ModelError(f"{place}: ({low:g}, {high:g}) is empty. Give (low, high).")
        result[name] = (low, high)
    return result


def _edges(equations: Equations, domain: Mapping[str, Sequence[Written]], reflect: list[str]) -> tuple[Edge, ...]:
    edges, ranges = [], parse_ranges(equations.scope, domain, "domain of")
    reflecting = dict.fromkeys(name for key in reflect for name in _reflecting(equations.scope, key))
    for name, ends in ranges.items():
        state, place = equations.states[name], f"domain of {name!r}"
        positions = [equations.scope.fixed(end, place) for end in ends]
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
                reflects = name in reflecting or f"{name}.{side}" in reflecting
                edges.append(Edge(name, side == "high", position, reflects))
    known = dict.fromkeys([*ranges, *(edge.name for edge in edges)])
    for name in reflecting:
        checks.known(name, known, "reflect", "edge of the domain")
    return tuple(edges)


def _reflecting(scope: Scope, key: str) -> list[str]:
    """What "S.high" or "S" means for each entry of a grouped state."""
    side = next((f".{side}" for side in SIDES if key.endswith(f".{side}")), "")
    if name_of(key.removesuffix(side)) not in scope.families:
        return [key]
    return [entry + side for entry in scope.entries(key.removesuffix(side), "reflect")]
