"""The Euler-Maruyama step, x + a(x) h + g(x) dW.

At zero, flows act in the order written and none takes more than its source holds, so totals are
conserved. Explicit drift and noise come after them, and are cut off at zero.
"""

from collections.abc import Callable, Mapping

from stochepi.expressions.tree import COMPARISONS, TABLES, ZERO, Expr, apply, at_least, at_most, fold, total, var
from stochepi.montecarlo.process import STEP, Process, wiener
from stochepi.montecarlo.schemes.stepping import Move, SteppingScheme
from stochepi.system.equations import Equations, Flow, demographic_deviation, moved

Shock = Callable[[Expr, int], Expr]  # what a coefficient g of Wiener process k adds during a step
_NEVER_NEGATIVE = ("exp", "abs", "sqrt", *COMPARISONS)
_KEEP_SIGN = ("+", "*", "/", "**", "min", "max", "floor", "ceil", "sum")


class Euler(SteppingScheme):
    """Euler-Maruyama."""

    name = "euler"
    strong_order = 0.5

    def move(self, process: Process) -> Move:
        return euler_move(process, lambda g, k: g * wiener(k))


def euler_move(process: Process, shock: Shock) -> Move:
    """A step with Euler's drift and limits, and with any form of the noise."""
    equations, close = process.system.equations, process.system.close
    x = {name: var(name) for name in process.states}
    held_back: dict[int, Expr] = {}
    signs: dict[Expr, bool] = {}
    for k, flow in enumerate(equations.flows):
        wanted = close(flow.rate) * STEP
        if equations.demographic:
            wanted += shock(demographic_deviation(close(flow.rate)), k)
        if wanted is not ZERO:
            can_reverse = equations.demographic or not _never_negative(process, flow.rate, signs)
            changed, held_back[k] = _transfer(process, x, flow, wanted, can_reverse=can_reverse)
            x |= changed
    limited = total(held_back[k] for k in _group_by_group(equations) if k in held_back)

    for name, drift in equations.drift.items():
        if name in x:
            x[name] += close(drift) * STEP
    for k, coefficients in enumerate(equations.noise.values()):
        for name, g in coefficients.items():
            if name in x:
                x[name] += shock(close(g), k)

    explicit = set(equations.drift).union(*equations.noise.values())
    # x - 3*(x/3) can round to just under zero. Halves are exact.
    rounded = set()
    for flow in equations.flows:
        rounded |= {name for name, change in flow.change.items() if abs(change) > 2}
    states, cut = dict(x), ZERO
    for name in x:
        if name in explicit or name in rounded:
            states[name] = process.floored(name, x[name])
        if name in explicit and name not in equations.signed:
            cut += states[name] - x[name]
    return Move(states, limited, cut)


def _group_by_group(equations: Equations) -> list[int]:
    """The flows' numbers, those of each group together. A sum in this order lets a step finish a group at a time."""
    way: dict[str, float] = {}  # how far through its name's entries each state lies
    for family in equations.families.values():
        if family.entry((0,) * len(family.groups)) in equations.states:
            way |= {entry: k / family.size for k, entry in enumerate(family.entries)}
    flows = equations.flows
    return sorted(range(len(flows)), key=lambda k: max((way.get(name, 0) for name in flows[k].change), default=0))


def _transfer(
    process: Process, x: Mapping[str, Expr], flow: Flow, wanted: Expr, *, can_reverse: bool
) -> tuple[dict[str, Expr], Expr]:
    """The states that a flow changes, after as much of `wanted` as they allow; and the amount held back."""
    equations = process.system.equations
    changes = {name: change for name, change in flow.change.items() if name in x}
    can_empty = [name for name in changes if name not in equations.signed and (changes[name] < 0 or can_reverse)]
    amount = wanted
    for name in can_empty:
        room = x[name] / abs(changes[name])
        amount = at_most(amount, room) if changes[name] < 0 else at_least(amount, -room)
    changed = {name: moved(x[name], amount, change) for name, change in changes.items()}
    if not can_empty:
        return changed, ZERO
    if len(can_empty) > 1:
        return changed, apply("abs", wanted - amount)
    # A lone state that can empty is simply cut off at zero, which takes fewer instructions.
    (source,) = can_empty
    unlimited = moved(x[source], wanted, changes[source])
    changed[source] = process.floored(source, unlimited)
    return changed, changed[source] - unlimited


def _never_negative(process: Process, tree: Expr, known: dict[Expr, bool]) -> bool:
    """Whether the signs of its parts prove that an expression, not yet closed, is zero or more."""
    equations = process.system.equations

    def visit(node: Expr, operands: list[bool]) -> bool:
        if node.name in equations.controls:
            return _never_negative(process, equations.controls[node.name].low, known)
        if node.name in equations.states:
            return node.name not in equations.signed
        if node.op == "numbers":
            return bool(node.numbers.min() >= 0)
        if node.op in TABLES or node.op == "mod":
            return operands[1]  # the values, or the divisor
        if node.name in process.system.undecided:
            return process.system.undecided[node.name].low >= 0
        if not operands:
            return node.name not in process.sampled and process.system.constants.get(node.name, node.value) >= 0
        return node.op in _NEVER_NEGATIVE or (node.op in _KEEP_SIGN and all(operands))

    return fold(tree, visit, known)
