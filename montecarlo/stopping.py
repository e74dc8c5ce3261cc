"""A problem's edges and cost, added to a step.

A path watched only at steps misses the exits between them, which biases the cost by order sqrt(h).
Moving each exit edge inward by 0.5826 standard deviations of a step removes that term (Gobet and Menozzi).
"""

from stochepi.expressions.tree import ONE, TIME, ZERO, Expr, apply, substitute, var, where
from stochepi.model.problem import Goal
from stochepi.montecarlo.euler import STEP, floored
from stochepi.system.system import System

EDGE_SHIFT = 0.5825971579390107  # -zeta(1/2) / sqrt(2 pi)
COST, EXIT, END = var("@cost"), var("@exit"), var("@end")
RUNNING = apply("==", EXIT, 0)  # EXIT is the number of the edge that a path left by, from 1


def stopped(system: System, goal: Goal, states: dict[str, Expr]) -> dict[str, Expr]:
    """The assignments of a step that reflects, pays and exits."""
    equations, x = system.equations, dict(states)
    for edge in goal.edges:
        if edge.reflects:
            mirrored = apply("min" if edge.high else "max", x[edge.state], edge.position * 2 - x[edge.state])
            x[edge.state] = floored(system, edge.state, mirrored)
    weight = (ONE - apply("exp", STEP * -goal.discount)) / goal.discount if goal.discount else STEP
    cost = COST + system.close(goal.cost, "cost") * (_discount(goal) * weight)
    if not goal.exits:
        return x | {COST.name: cost}
    code, moved = ZERO, dict(x)
    for k, edge in enumerate(goal.exits, 1):
        variance = system.close(equations.covariance(edge.state, edge.state, [f.rate for f in equations.flows]))
        shift = apply("sqrt", variance * (STEP * EDGE_SHIFT**2)) * (-1 if edge.high else 1)
        left = apply(">=" if edge.high else "<=", moved[edge.state], edge.position + shift)
        code = where(left, k, code)
        x[edge.state] = where(left, edge.position, x[edge.state])
    updates = x | {COST.name: cost, EXIT.name: code, END.name: TIME + STEP}
    return {name: where(RUNNING, value, var(name)) for name, value in updates.items()}


def settlement(system: System, goal: Goal) -> dict[str, Expr]:
    """What is known of a path when the run ends: its cost, its duration and how it ended."""
    terminal = system.close(goal.terminal_cost, "terminal_cost") * _discount(goal)
    if not goal.exits:
        return {"@total": COST + terminal, "@duration": TIME}
    leaving = system.close(substitute(goal.exit_cost * _discount(goal), {TIME.name: END}), "exit_cost")
    return {
        "@total": COST + where(RUNNING, terminal, leaving),
        "@duration": where(RUNNING, TIME, END),
        **{f"@exit.{edge.name}": apply("==", EXIT, k) for k, edge in enumerate(goal.exits, 1)},
    }


def _discount(goal: Goal) -> Expr:
    return apply("exp", TIME * -goal.discount)
