"""What a control problem asks for: its costs, how it ends, and its constraints."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from stochepi.expressions.tree import Expr, apply, var
from stochepi.expressions.variables import TIME
from stochepi.frozen import FrozenDict
from stochepi.system.equations import Equations, Places

SIDES = ("low", "high")
_DISCOUNTED_AWAY = 1e-5  # a discounted run ends when later costs count for less than this


@dataclass(frozen=True)
class Constraint:
    """`small <= large`, or `small == large`; at every moment if `along_path`, and else once."""

    text: str
    small: Expr
    large: Expr
    equality: bool
    along_path: bool
    written_sides: tuple[str, ...] = field(default=(), compare=False)  # `small` and `large`, for advice to quote

    @property
    def place(self) -> str:
        """The words that locate it in a message."""
        return f'constraint "{self.text}"'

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

    @property
    def overshoot(self) -> Expr:
        """How far beyond the edge the state is; below zero inside the domain."""
        return (var(self.state) - self.position) * (1 if self.high else -1)


@dataclass(frozen=True)
class Objective:
    """A problem without its model. `sign` times the cost as written is minimised."""

    cost: Expr
    terminal_cost: Expr
    exit_cost: Expr
    horizon: float | None
    discount: float
    edges: tuple[Edge, ...]
    constraints: tuple[Constraint, ...]
    decisions: Mapping[str, tuple[float, float]]
    intervals: int | None  # the number of equal pieces on which controls are held constant
    sign: float
    constants: Mapping[str, float] = field(default_factory=FrozenDict)  # that constraints read, but for decisions

    @property
    def exits(self) -> tuple[Edge, ...]:
        """The edges that end the process."""
        return tuple(edge for edge in self.edges if not edge.reflects)

    @property
    def can_end(self) -> bool:
        """Whether anything could keep the cost finite."""
        return bool(self.horizon or self.discount or self.exits)

    @property
    def span(self) -> float | None:
        """How long paths must be followed; None for as long as they stay in the domain."""
        return self.horizon or (-math.log(_DISCOUNTED_AWAY) / self.discount if self.discount else None)

    @property
    def costs(self) -> tuple[Expr, Expr, Expr]:
        """The running, terminal and exit costs."""
        return self.cost, self.terminal_cost, self.exit_cost

    @property
    def discount_factor(self) -> Expr:
        """What a cost paid now counts for at time 0."""
        return apply("exp", TIME * -self.discount)

    def cost_places(self) -> Places:
        """The costs, each with its keyword."""
        return zip(("cost", "terminal_cost", "exit_cost"), self.costs, strict=True)

    def places(self) -> Places:
        """Every expression that is evaluated along a path."""
        yield from self.cost_places()
        for constraint in self.constraints:
            yield constraint.place, constraint.excess


def is_fixed(tree: Expr, equations: Equations, objective: Objective) -> bool:
    """Whether an expression has one value, whatever the time, the state and the decisions."""
    return tree.names <= equations.constants.keys() - objective.decisions.keys()
