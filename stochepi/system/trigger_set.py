"""A system's `when` events, as every engine takes them.

A look at a path evaluates every condition. A trigger is due if its condition holds, and did not when it was last seen.
The first that is due fires, and the path is looked at again, until none is due. Triggers that share no state cannot
tell which of them came first, so one of each such group fires in the same round.
"""

import functools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from stochepi.errors import ModelError
from stochepi.expressions.readers import nodes_reading
from stochepi.expressions.tree import COMPARISONS, ZERO, Expr, apply, floor, var, walk, weighted_sum
from stochepi.expressions.variables import TIME, internal
from stochepi.system.equations import Equations, Trigger
from stochepi.system.system import System

# What these give may rest on one value, even though their operands move all the time.
_MAY_REST = (*COMPARISONS, "floor", "ceil", "held", "interpolated", "min", "max", "where")
_REACH_ZERO = ("-", "neg", "mod", "sin", "cos", "log")  # without these, compartments come to zero only by emptying


@dataclass(frozen=True)
class TriggerSet:
    """Some triggers of a system, with their expressions closed."""

    system: System
    triggers: tuple[Trigger, ...]

    @functools.cached_property
    def holds(self) -> list[Expr]:
        """Per trigger, the variable that a look sets to 1 if its condition holds, and else to 0."""
        return [internal(f"holds{k}") for k in range(len(self.triggers))]

    @functools.cached_property
    def held(self) -> list[Expr]:
        """Per trigger, the variable that is 1 from its firing until its condition is seen to fail."""
        return [internal(f"held{k}") for k in range(len(self.triggers))]

    @functools.cached_property
    def targets(self) -> list[tuple[int, str]]:
        """Each assignment, as the number of its trigger and the state that it sets."""
        order = {name: k for k, name in enumerate(self.system.equations.states)}
        return [
            (k, name)
            for k, trigger in enumerate(self.triggers)
            for name in sorted(trigger.assignments, key=order.__getitem__)
        ]

    @functools.cached_property
    def results(self) -> list[Expr]:
        """Per assignment, the variable in which a look puts the new value."""
        return [internal(f"result{k}") for k in range(len(self.targets))]

    @property
    def variables(self) -> list[Expr]:
        """All that needs a row, in the order that kernels rely on."""
        return [*self.holds, *self.held, *self.results]

    @property
    def conditions(self) -> list[Expr]:
        """That of each trigger."""
        return [trigger.condition for trigger in self.triggers]

    @property
    def new_values(self) -> list[Expr]:
        """That of each assignment."""
        return [self.triggers[k].assignments[name] for k, name in self.targets]

    def look(self, conditions: Sequence[Expr]) -> dict[str, Expr]:
        """The assignments of a look, given the `conditions` as an engine reads them."""
        variables, trees = [*self.holds, *self.results], [*conditions, *self.new_values]
        return {variable.name: tree for variable, tree in zip(variables, trees, strict=True)}

    def changes(self, conditions: Sequence[Expr]) -> Expr:
        """How many of the `conditions` are not as they were last seen."""
        changed = [apply("!=", now, before) for now, before in zip(conditions, self.held, strict=True)]
        return weighted_sum([1.0] * len(changed), changed)

    @functools.cached_property
    def groups(self) -> list[int]:
        """Per trigger, the number of one that stands for all with which it shares a state that some trigger sets."""
        system, leaders = self.system, list(range(len(self.triggers)))

        def leader(k: int) -> int:
            while leaders[k] != k:
                leaders[k] = leaders[leaders[k]]
                k = leaders[k]
            return k

        setters: dict[Expr, int] = {}  # for each node that triggers change, one of those

        def join(node: Expr, k: int) -> None:
            leaders[leader(k)] = leader(setters.setdefault(node, k))

        for k, name in self.targets:
            join(var(name), k)
        sources: dict[Expr, tuple[Expr, ...]] = {lag.variable: (var(lag.name),) for lag in system.lags}
        sources |= {output: lookup.coordinates for lookup in system.lookups for output in lookup.outputs}
        for node in walk(*sources, *self.conditions, *self.new_values):
            for operand in sources.get(node, node.args):
                if operand in setters:
                    join(node, setters[operand])
        for k, trigger in enumerate(self.triggers):
            for tree in (trigger.condition, *trigger.assignments.values()):
                if tree in setters:
                    join(tree, k)
        return [leader(k) for k in range(len(leaders))]


def trigger_set(system: System, whole: Collection[str] = (), followed: Collection[str] | None = None) -> TriggerSet:
    """The triggers that set any of the `followed` states, for an engine in which the `whole` states jump."""
    equations = system.equations
    _refuse_passing_equalities(equations, moving_states(equations).difference(whole))
    closed = []
    for trigger in equations.triggers:
        assignments = {name: tree for name, tree in trigger.assignments.items() if followed is None or name in followed}
        if assignments:
            condition = system.close(trigger.condition)
            truth = condition if condition.op in COMPARISONS else apply("!=", condition, 0)
            closed.append(Trigger(trigger.place, truth, {name: system.close(x) for name, x in assignments.items()}))
    return TriggerSet(system, tuple(closed))


def moving_states(equations: Equations) -> frozenset[str]:
    """Those that anything but an event changes."""
    noisy = [name for coefficients in equations.noise.values() for name in coefficients]
    return frozenset([*equations.counted, *equations.drift, *noisy])


def marks_in(system: System, trees: Iterable[Expr], moving: Collection[str]) -> list[Expr]:
    """Comparisons and floors, one of which changes wherever the trees jump or bend as the `moving` names move.

    What follows time alone has none, since engines stop at its breakpoints. Nor have the bounds of a table's controls,
    on which a plan may rest.
    """
    roots = list(trees)
    varying = nodes_reading(roots, system.varying)
    of_table = nodes_reading(roots, {output.name for lookup in system.lookups for output in lookup.outputs})
    marks = []
    for node in nodes_reading(roots, moving):
        if node not in varying:
            continue
        if node.op in COMPARISONS:
            marks.append(node)
        elif node.op in ("floor", "ceil", "mod"):
            marks.append(floor(floored_operand(node)))
        elif node.op in ("min", "max", "abs") and node not in of_table:
            marks.append(apply(">", node.args[0], ZERO if node.op == "abs" else node.args[1]))
    return list(dict.fromkeys(marks))


def floored_operand(node: Expr) -> Expr:
    """What a `floor`, `ceil` or `mod` takes the floor of."""
    return node.args[0] / node.args[1] if node.op == "mod" else -node.args[0] if node.op == "ceil" else node.args[0]


def _refuse_passing_equalities(equations: Equations, moving: frozenset[str]) -> None:
    """An equality of what moves all the time holds for an instant, which no engine could be relied on to see."""
    conditions = [trigger.condition for trigger in equations.triggers]
    passing: set[Expr] = set()
    passes_zero: set[Expr] = set()
    faulty: set[Expr] = set()
    for node in walk(*conditions):
        if node is TIME or node.name in moving or (node.op not in _MAY_REST and not passing.isdisjoint(node.args)):
            passing.add(node)
            is_signed = node is TIME or node.name in equations.signed or node.op in _REACH_ZERO
            if is_signed or not passes_zero.isdisjoint(node.args):
                passes_zero.add(node)
        too_brief = passes_zero if ZERO in node.args[:2] else passing
        if (node.op == "==" and not too_brief.isdisjoint(node.args)) or not faulty.isdisjoint(node.args):
            faulty.add(node)
    for trigger in equations.triggers:
        if trigger.condition in faulty:
            raise ModelError(
                f"{trigger.place}: its == compares what moves continuously here, and so holds only for an instant. "
                "Use an inequality, such as I >= 100, t >= 30 or mod(t, 7) < 1."
            )
