"""The Euler-Maruyama step, x + a(x) h + g(x) dW, as expression trees.

At zero, flows act in the order written and none takes more than its source holds, so totals are
conserved. Explicit drift and noise come after them, and are cut off at zero.
"""

from collections.abc import Callable
from dataclasses import dataclass

from stochepi.expressions.tree import ZERO, Expr, apply, total, var
from stochepi.system.equations import spread
from stochepi.system.system import System

STRONG_ORDER = 0.5
STEP = var("@h")


@dataclass(frozen=True)
class Move:
    """The next state, and the amounts that were held back from flows and cut off from states to get it."""

    states: dict[str, Expr]
    limited: Expr
    cut: Expr


def wiener(k: int) -> Expr:
    """The step's increment of Wiener process `k`."""
    return var(f"@z{k}") * apply("sqrt", STEP)


def euler(system: System, shock: Callable[[Expr, int], Expr] = lambda g, k: g * wiener(k)) -> Move:
    """One step; `shock(g, k)` is what a coefficient g of Wiener process k adds during it."""
    equations, close = system.equations, system.close
    x = {name: var(name) for name in system.moving}
    limited: list[Expr] = []
    for k, flow in enumerate(equations.flows):
        changes = {name: change for name, change in flow.change.items() if name in x}
        wanted = close(flow.rate) * STEP
        if equations.demographic:
            wanted = wanted + shock(spread(close(flow.rate)), k)
        amount, one_way = wanted, not equations.demographic and system.never_negative(flow.rate)
        bounded = [
            name for name, change in changes.items() if name not in equations.signed and (change < 0 or not one_way)
        ]
        if wanted is ZERO:
            continue
        for name in bounded:
            room = x[name] / abs(changes[name])
            amount = Expr("at_most", (amount, room)) if changes[name] < 0 else Expr("at_least", (amount, -room))
        for name, change in changes.items():
            free, held = (x[name] + a * change if change > 0 else x[name] - a * -change for a in (wanted, amount))
            x[name] = floored(system, name, free) if bounded == [name] else held
            limited += [x[name] - free] * (bounded == [name])
        limited += [apply("abs", wanted - amount)] * (len(bounded) > 1)
    for name in x:
        shocks = (shock(close(g[name]), k) for k, g in enumerate(equations.noise.values()) if name in g)
        x[name] = sum(shocks, x[name] + close(equations.drift.get(name, ZERO)) * STEP)
    explicit = {*equations.drift, *(name for column in equations.noise.values() for name in column)}
    rounded = {name for flow in equations.flows for name, change in flow.change.items() if abs(change) > 2}
    states = {name: floored(system, name, x[name]) if name in explicit | rounded else x[name] for name in x}
    return Move(
        states, total(limited), total([states[name] - x[name] for name in x if name in explicit - equations.signed])
    )


def floored(system: System, name: str, value: Expr) -> Expr:
    """A state's new value, cut off at zero unless the state is signed."""
    return value if name in system.equations.signed else Expr("at_least", (value, ZERO))
