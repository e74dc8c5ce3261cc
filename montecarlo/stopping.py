"""An objective's edges and costs, added to a step.

A path watched only at steps misses the exits between them, which biases the cost by order sqrt(h).
Moving each exit edge inward by 0.5826 standard deviations of a step removes that term (Gobet and Menozzi).
"""

import enum
from collections.abc import Mapping
from enum import Enum

from stochepi.expressions.tree import ONE, ZERO, Expr, apply, maximum, minimum, substitute, var, where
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
    system, moved = process.system, dict(states)
    for edge in objective.edges:
        if edge.reflects:
            x = moved[edge.state]
            inside = minimum if edge.high else maximum
            moved[edge.state] = process.floored(edge.state, inside(x, edge.position * 2 - x))
    rate = objective.discount
    discounted_step = (ONE - apply("exp", STEP * -rate)) / rate if rate else STEP
    cost = COST + system.close(objective.cost) * (objective.discount_factor * discounted_step)
    if not objective.exits:
        return moved | {COST.name: cost}

    exit_number, held = ZERO, dict(moved)
    for k, edge in enumerate(objective.exits, 1):
        variance = system.close(system.equations.variance(edge.state))
        inward = apply("sqrt", variance * (STEP * EDGE_SHIFT**2)) * (-1 if edge.high else 1)
        left = apply(">=" if edge.high else "<=", moved[edge.state], edge.position + inward)
        exit_number = where(left, k, exit_number)
        held[edge.state] = where(left, edge.position, held[edge.state])
    updates = held | {COST.name: cost, EXIT.name: exit_number, END.name: TIME + STEP}
    return {name: where(RUNNING, value, var(name)) for name, value in updates.items()}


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
