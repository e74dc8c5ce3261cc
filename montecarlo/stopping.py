"""An objective's edges and costs, added to a step.

A path watched only at steps misses the exits between them, which biases the cost by order sqrt(h).
Moving each exit edge inward by 0.5826 standard deviations of a step removes that term (Gobet and Menozzi).

Whole people have no such shift. They stop on reaching or passing an exit edge, and are held at the first whole number
there. A reflecting edge holds them at the last whole number inside it, while the rest of the jump happens.
"""

import enum
from collections.abc import Mapping
from enum import Enum

from stochepi.errors import ModelError, SolveError
from stochepi.expressions.tree import ONE, ZERO, Expr, apply, floor, maximum, minimum, substitute, var, where
from stochepi.expressions.variables import TIME, internal
from stochepi.montecarlo.process import STEP, Process
from stochepi.system.objective import Edge, Objective
from stochepi.system.system import System

EDGE_SHIFT = 0.5825971579390107  # -zeta(1/2) / sqrt(2 pi)
COST = internal("cost")  # the running cost so far
EXIT = internal("exit")  # the number of the edge that a path left by, from 1
END = internal("end")  # when it left
RUNNING = apply("==", EXIT, 0)


class Payoff(Enum):
    """What a path comes to under an objective."""

    COST = enum.auto()
    DURATION = enum.auto()


def including_costs(system: System, objective: Objective) -> System:
    """The system with all that `stopped` and `payoffs` evaluate."""
    system = system.including(objective.terminal_cost, place="terminal_cost")
    if objective.exits:
        system = system.including(_cost_of_leaving(objective), place="exit_cost")
    system = system.including(objective.cost, place="cost")
    return system.including(*(system.equations.variance(edge.state) for edge in objective.exits))


def stopped(process: Process, objective: Objective, states: Mapping[str, Expr]) -> dict[str, Expr]:
    """The assignments of a step to `states` that also reflects, pays and exits."""
    held, exit_number = _at_edges(process, objective, states)
    cost = COST + process.system.close(objective.cost) * discounted_step(objective)
    if not objective.exits:
        return held | {COST.name: cost}
    return while_running(held | {COST.name: cost, EXIT.name: exit_number, END.name: TIME + STEP})


def discounted_step(objective: Objective) -> Expr:
    """What a running cost of 1 during a step counts for at time 0."""
    rate = objective.discount
    return objective.discount_factor * ((ONE - apply("exp", STEP * -rate)) / rate if rate else STEP)


def stopped_at_once(process: Process, objective: Objective, states: Mapping[str, Expr]) -> dict[str, Expr]:
    """The assignments that give whole people these new `states` in no time, and reflect and exit there."""
    unchanged = {edge.state: var(edge.state) for edge in objective.edges}
    held, exit_number = _at_edges(process, objective, {**unchanged, **states})
    return while_running(held | {EXIT.name: exit_number, END.name: TIME})


def while_running(updates: Mapping[str, Expr]) -> dict[str, Expr]:
    """The same assignments, but for paths that have left."""
    return {name: where(RUNNING, value, var(name)) for name, value in updates.items()}


def inward_shift(system: System, edge: Edge) -> Expr:
    """Gobet and Menozzi's."""
    variance = system.close(system.equations.variance(edge.state))
    return apply("sqrt", variance * (STEP * EDGE_SHIFT**2)) * (-1 if edge.high else 1)


def never_leaves(system: System, paths: str, end: float) -> SolveError:
    """The error for some `paths` that were still running at the `end` of a run that has no horizon.

    If an input ended the run, the error for that is raised instead.
    """
    system.schedule().check_covered(system.constants, 2 * end)
    return SolveError(
        f"{paths} had not left the domain by {system.equations.clock.shown(end, 3)}, "
        "so the cost may have no end. Add a horizon or a discount, or use a larger dt."
    )


def payoff_not_finite() -> ModelError:
    """The error for paths that stayed finite, and whose cost is not."""
    return ModelError(
        "terminal_cost or exit_cost: not finite on some paths. Guard its divisions, roots and logarithms with max()."
    )


def reflected(process: Process, objective: Objective, states: Mapping[str, Expr]) -> dict[str, Expr]:
    """New `states`, turned back at the edges that reflect."""
    moved = dict(states)
    for edge in objective.edges:
        if edge.reflects:
            x, inside = moved[edge.state], minimum if edge.high else maximum
            back = _whole(edge.position, up=not edge.high) if edge.state in process.whole else edge.position * 2 - x
            moved[edge.state] = process.floored(edge.state, inside(x, back))
    return moved


def _at_edges(process: Process, objective: Objective, states: Mapping[str, Expr]) -> tuple[dict[str, Expr], Expr]:
    """New `states` after any reflection, held at an edge that they left by; and the number of that edge, or 0."""
    moved = reflected(process, objective, states)
    exit_number, held = ZERO, dict(moved)
    for k, edge in enumerate(objective.exits, 1):
        if edge.state in process.whole:
            threshold = resting = _whole(edge.position, up=edge.high)
        else:
            threshold, resting = edge.position + inward_shift(process.system, edge), edge.position
        left = apply(">=" if edge.high else "<=", moved[edge.state], threshold)
        exit_number = where(left, k, exit_number)
        held[edge.state] = where(left, resting, held[edge.state])
    return held, exit_number


def _whole(x: Expr, up: bool) -> Expr:
    return -floor(-x) if up else floor(x)


def payoffs(system: System, objective: Objective) -> dict[Payoff | Edge, Expr]:
    """What is known of a path when the run ends: its cost, its duration and whether it left by each edge."""
    terminal = system.close(objective.terminal_cost) * objective.discount_factor
    if not objective.exits:
        return {Payoff.COST: COST + terminal, Payoff.DURATION: TIME}
    result: dict[Payoff | Edge, Expr] = {
        Payoff.COST: COST + where(RUNNING, terminal, system.close(_cost_of_leaving(objective))),
        Payoff.DURATION: where(RUNNING, TIME, END),
    }
    for k, edge in enumerate(objective.exits, 1):
        result[edge] = apply("==", EXIT, k)
    return result


def _cost_of_leaving(objective: Objective) -> Expr:
    return substitute(objective.exit_cost * objective.discount_factor, {TIME.name: END})
