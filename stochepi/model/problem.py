"""A control problem: a model, a cost and the rules of the game."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.tree import COMPARISONS, TIME, Expr, fold, var, walk
from stochepi.model.keywords import Source, Written
from stochepi.model.model import Model, ranges, texts

SIDES = ("low", "high")


@dataclass(frozen=True)
class Constraint:
    """`small <= large`, or `small == large`; at every moment if `along_path`, and else once."""

    text: str
    small: Expr
    large: Expr
    equality: bool
    along_path: bool

    @property
    def excess(self) -> Expr:
        """The amount by which it is broken."""
        return self.small - self.large


@dataclass(frozen=True)
class Edge:
    """One finite end of a state's domain."""

    state: str
    high: bool
    position: Expr
    reflects: bool

    @property
    def name(self) -> str:
        """As in "I.low"."""
        return f"{self.state}.{SIDES[self.high]}"


@dataclass(frozen=True)
class Goal:
    """A problem's keywords, parsed. `sign` times the cost as written is minimised."""

    cost: Expr
    terminal_cost: Expr
    exit_cost: Expr
    horizon: float | None
    discount: float
    edges: tuple[Edge, ...]
    constraints: tuple[Constraint, ...]
    decisions: Mapping[str, tuple[float, float]]
    sign: float

    @property
    def exits(self) -> tuple[Edge, ...]:
        """The edges that end the process."""
        return tuple(edge for edge in self.edges if not edge.reflects)

    def places(self) -> Iterator[tuple[str, Expr]]:
        """Every expression that is evaluated along a path, with the words that locate it."""
        yield from (("cost", self.cost), ("terminal_cost", self.terminal_cost), ("exit_cost", self.exit_cost))
        yield from ((f'constraint "{c.text}"', c.excess) for c in self.constraints)


class Problem(Written):
    """Minimise the expected integral of `cost`, plus what is paid when the process stops.

    Args:
        model: the dynamics.
        cost: the running cost.
        terminal_cost: paid at `horizon`.
        horizon: when the process stops; None for never.
        domain: (low, high) for some states; leaving it stops the process.
        exit_cost: paid on leaving `domain`.
        reflect: edges that turn the process back instead, as "S.high", or "S" for both.
        discount: the rate at which later costs count less.
        constraints: such as "Q <= Z", "integral(u) <= B", "final(x) == 0", "tau1 <= tau2".
        decisions: (low, high) for parameters that the solver chooses.
        maximize: find the maximum instead.
        intervals: hold the controls constant on this many equal pieces.
    """

    model: Model
    cost: Source | None
    terminal_cost: Source | None
    horizon: Source | None
    domain: Mapping[str, tuple[Source, Source]]
    exit_cost: Source | None
    reflect: tuple[str, ...]
    discount: Source | None
    constraints: tuple[str, ...]
    decisions: Mapping[str, tuple[Source, Source]]
    maximize: bool
    intervals: int | None
    _goal: Goal

    def __init__(
        self,
        model: Model,
        cost: Source | None = None,
        terminal_cost: Source | None = None,
        horizon: Source | None = None,
        domain: Mapping[str, Iterable[Source]] | None = None,
        exit_cost: Source | None = None,
        reflect: Iterable[str] | None = None,
        discount: Source | None = None,
        constraints: Iterable[str] | None = None,
        decisions: Mapping[str, Iterable[Source]] | None = None,
        maximize: bool = False,
        intervals: int | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"Problem: the first argument is a Model, not a {type(model).__name__}.")
        if not isinstance(maximize, bool):
            raise ModelError(f"maximize: expected true or false, got {checks.shorten(repr(maximize))}.")
        scalars = {
            "cost": cost,
            "terminal_cost": terminal_cost,
            "exit_cost": exit_cost,
            "horizon": horizon,
            "discount": discount,
        }
        spec = {
            "model": model,
            **{key: None if value is None else checks.written(value, key) for key, value in scalars.items()},
            "domain": ranges(domain, "domain"),
            "reflect": texts(reflect, "reflect"),
            "constraints": texts(constraints, "constraints"),
            "decisions": ranges(decisions, "decisions"),
            "maximize": maximize,
            "intervals": None if intervals is None else checks.count(intervals, "intervals", most=2000),
        }
        self._freeze(spec, _goal=_parse_goal(model, spec))
        model._check_delays(self._goal.places())

    def replace(self, /, **values: Any) -> Problem:
        """A copy with other parameters or initial values, or with other keywords such as `horizon`.

        A name that the model declares always means the model's.
        """
        declared = [*self.model.parameters, *self.model.states]
        for name in values:
            checks.known(name, [*declared, *self._spec], "replace", "name")
        spec = self.to_dict() | {k: v for k, v in values.items() if k not in declared}
        if changes := {k: v for k, v in values.items() if k in declared}:
            spec["model"] = spec["model"].replace(**changes)
        return Problem(**spec)


def _parse_goal(model: Model, spec: Mapping[str, Any]) -> Goal:
    scope = model._equations.scope
    costs = {
        key: scope.parse(0 if spec[key] is None else spec[key], key) for key in ("cost", "terminal_cost", "exit_cost")
    }
    for key in ("terminal_cost", "exit_cost"):
        scope.forbid(costs[key], frozenset(model.controls), key, "states, parameters and t")
    decisions = _decisions(model, spec["decisions"])

    def fixed(source: Any, place: str) -> float:
        tree = scope.constant(source, place)
        scope.forbid(tree, frozenset(decisions), place, "parameters that are not decisions")
        return model._value(tree)

    span = math.inf if spec["horizon"] is None else fixed(spec["horizon"], "horizon")
    horizon = None if span == math.inf else checks.positive(span, "horizon")
    discount = checks.number(fixed(0 if spec["discount"] is None else spec["discount"], "discount"), "discount")
    if discount < 0:
        raise ModelError(f"discount: {discount:g} is negative. Give a rate of zero or more.")
    goal = Goal(
        **costs,
        horizon=horizon,
        discount=discount,
        edges=_edges(model, spec["domain"], spec["reflect"]),
        constraints=tuple(c for text in spec["constraints"] for c in _constraints(model, text)),
        decisions=decisions,
        sign=-1.0 if spec["maximize"] else 1.0,
    )
    if spec["terminal_cost"] and horizon is None:
        raise ModelError("terminal_cost: it is paid at the horizon, and there is none. Add horizon=.")
    if spec["exit_cost"] and not goal.exits:
        raise ModelError("exit_cost: it is paid on leaving the domain, and no edge lets out. Add domain=.")
    return goal


def _decisions(model: Model, written: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    scope, result = model._equations.scope, {}
    for name, ends in written.items():
        place = f"decision {checks.known(name, model.parameters, 'decisions', 'parameter')!r}"
        if scope.meanings[name] is not var(name):
            raise ModelError(f"{place}: it is defined by other parameters. Give it a number.")
        trees = [scope.constant(end, place) for end in ends]
        for tree in trees:
            scope.forbid(tree, frozenset(written), place, "a constraint to order decisions")
        low, high = (checks.number(model._value(tree), place) for tree in trees)
        if low > high:
            raise ModelError(f"{place}: ({low:g}, {high:g}) is empty. Give (low, high).")
        result[name] = (low, high)
    return result


def _edges(model: Model, domain: Mapping[str, Any], reflect: list[str]) -> tuple[Edge, ...]:
    edges = []
    for name, ends in domain.items():
        place = f"domain of {checks.known(name, model.states, 'domain', 'state')!r}"
        trees = [model._equations.scope.constant(end, place) for end in ends]
        low, high = map(model._value, trees)
        if not low < high:
            raise ModelError(f"{place}: ({low:g}, {high:g}) is empty. Give (low, high).")
        if not low <= model.states[name] <= high:
            raise ModelError(
                f"{place}: the start, {model.states[name]:g}, is outside ({low:g}, {high:g}). "
                "Widen the domain or change the initial value."
            )
        if -math.inf < low < 0 and name not in model.signed:
            raise ModelError(f'{place}: it starts at {low:g}, below zero. Start at 0, or add signed=["{name}"].')
        edges += [
            Edge(name, side == "high", tree, name in reflect or f"{name}.{side}" in reflect)
            for side, tree, end in zip(SIDES, trees, (low, high), strict=True)
            if math.isfinite(end)
        ]
    for name in reflect:
        checks.known(name, [*domain, *(edge.name for edge in edges)], "reflect", "edge of the domain")
    return tuple(edges)


def _constraints(model: Model, text: str) -> Iterator[Constraint]:
    place, scope = f'constraint "{checks.shorten(text)}"', model._equations.scope
    links, pending = [], [scope.parse(text, place, ("integral", "final"))]
    while pending:
        tree = pending.pop()
        if tree.op == "*":
            pending += reversed(tree.args)
        elif tree.op in COMPARISONS and tree.op != "!=":
            links.append(tree)
        else:
            raise ModelError(f'{place}: write a comparison of things that can vary, such as "I <= 0.1".')
    moving = scope.varying | TIME.names
    for k, link in enumerate(links, 1):
        whole = {node: False for node in walk(link) if node.op in ("integral", "final")}
        along_path = fold(link, lambda node, args: node.name in moving or any(args), dict(whole))
        if whole and along_path:
            raise ModelError(f"{place}: mixes a moment with the whole path. Put each state in final().")
        small, large = link.args[::-1] if link.op in (">", ">=") else link.args
        yield Constraint(text if len(links) == 1 else f"{text} (part {k})", small, large, link.op == "==", along_path)
