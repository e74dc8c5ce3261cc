"""The reproduction number: the spectral radius of F V⁻¹ (van den Driessche and Watmough, 2002).

F holds the slopes, in the infected states, of the flows that bring people into them from elsewhere. V holds those of
the flows out of them. The slopes are those of one more case among the present population: what divides a rate, and
any factor that does not vanish with the infection, is held as it is. So `beta*S*I/(S + I + R)` gives beta S/N.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from stochepi import checks, limits
from stochepi.errors import ModelError, warn
from stochepi.expressions.lags import lags_in
from stochepi.expressions.tree import ONE, ZERO, Expr, array_leaf, fold, names_in, rebuild, total, var, weighted_sum
from stochepi.system.equations import Flow

Slopes = dict[str, Expr]  # by infected state, without those that are zero
Rows = dict[str, Slopes]

_MOST_ELIMINATIONS = 100_000  # terms in V⁻¹ as trees, which take a few seconds to write


class NextGeneration(NamedTuple):
    """F and V, by the state that changes. F has rows only for the states in which infections begin."""

    infections: Rows
    transitions: Rows


def next_generation(
    flows: Sequence[Flow], drift: Mapping[str, Expr], infected: Collection[str], place: str
) -> NextGeneration:
    """The two matrices of these infected states."""
    for name in infected:
        if name in drift:
            raise ModelError(
                f"{place}: in the drift of {name!r}, new infections cannot be told from other gains. Write it as flows."
            )
    slopes = _SlopeFinder(infected, place)
    infections: Rows = defaultdict(dict)
    transitions: Rows = {name: {} for name in infected}
    for flow in flows:
        changed = {name: change for name, change in flow.change.items() if name in transitions}
        is_new = all(change > 0 for change in changed.values())
        if not is_new and any(lag.args[0].name in transitions for lag in lags_in([flow.rate])):
            raise ModelError(f"{place}: {flow.place} ends a stage after a delay. Write that stage with a rate.")
        for name, change in changed.items():
            for other, slope in slopes.of(flow.rate).items():
                row = infections[name] if is_new else transitions[name]
                row[other] = row.get(other, ZERO) + slope * (change if is_new else -change)
    _check_complete(flows, slopes, place, has_infections=bool(infections))
    for name, row in transitions.items():
        if name not in row:
            raise ModelError(
                f"{place}: nobody leaves {name!r}, so a case there lasts for ever. Leave it out, or add a flow."
            )
    return NextGeneration(dict(infections), transitions)


def reproduction_tree(
    flows: Sequence[Flow], drift: Mapping[str, Expr], states: Collection[str], infected: Sequence[str], place: str
) -> Expr:
    """The effective reproduction number, as an expression of the state."""
    names = dict.fromkeys(checks.known(name, states, place, "state") for name in infected)
    infections, transitions = next_generation(flows, drift, names, place)
    if len(infections) > limits.RADIUS_ROWS:
        raise _too_large(
            place, f"infections begin in {len(infections):,} states, over the limit of {limits.RADIUS_ROWS}"
        )
    sojourns, number = _sojourns(transitions, infections, place), {name: k for k, name in enumerate(infections)}
    terms: dict[int, list[Expr]] = defaultdict(list)  # by the entry's place in the matrix
    for name, row in infections.items():
        for through, slope in row.items():
            for start, time in sojourns[through].items():
                terms[number[name] * len(number) + number[start]].append(slope * time)
    entries = [weighted_sum([1.0] * len(own), own) for own in terms.values()]
    if len(number) == 1 or not entries:
        return total(entries)
    return Expr("radius", (array_leaf([len(number), *terms]), *entries))


def _sojourns(transitions: Rows, starts: Collection[str], place: str) -> Rows:
    """The time that a case spends in each state, by the state that it starts in: some columns of V⁻¹.

    No pivots are needed, since no column of V has more off its diagonal than on it.
    """
    rows = {name: dict(row) for name, row in transitions.items()}
    right: Rows = {name: {name: ONE} if name in starts else {} for name in rows}
    work = 0
    for name, row in rows.items():
        pivot = row.pop(name)
        for own in (row, right[name]):
            own.update({other: tree / pivot for other, tree in own.items()})
        for other, other_row in rows.items():
            if (factor := other_row.pop(name, None)) is not None:
                for target, source in ((other_row, row), (right[other], right[name])):
                    target.update({key: target.get(key, ZERO) - factor * tree for key, tree in source.items()})
                    work += len(source)
        if work > _MOST_ELIMINATIONS:
            raise _too_large(place, "cases move among too many states")
    return right


def _too_large(place: str, reason: str) -> ModelError:
    return ModelError(
        f"{place}: {reason} for an observable. "
        "Call reproduction_number(model.from_time(t, ...), infected) at the times that you need."
    )


class _SlopeFinder:
    """The slopes of rates in the infected states."""

    def __init__(self, infected: Collection[str], place: str) -> None:
        self.infected, self.place, self.terms = infected, place, 0
        self._slopes: dict[Expr, Slopes] = {var(name): {name: ONE} for name in infected}
        self._without: dict[Expr, Expr] = dict.fromkeys(self._slopes, ZERO)

    def of(self, rate: Expr) -> Slopes:
        return fold(rate, self._visit, self._slopes)

    def without_infection(self, tree: Expr) -> Expr:
        """A tree where the infected states are empty."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            return ZERO if node.op in ("lag", "/") and args[0] is ZERO else rebuild(node, args)

        return fold(tree, visit, self._without)

    def _visit(self, node: Expr, operands: list[Slopes]) -> Slopes:
        from stochepi.expressions.symbolic import slope_of

        if not any(operands) or node.op == "lag":
            return operands[0] if operands else {}
        if node.op == "/":
            slopes = {name: slope / node.args[1] for name, slope in operands[0].items()}
        elif node.op in ("*", "+", "-", "sum"):
            slopes = _combination(self._factors(node), operands)
        else:
            names = dict.fromkeys(name for own in operands for name in own)
            slopes = {name: slope_of(node, [own.get(name, ZERO) for own in operands]) for name in names}
        self.terms += len(slopes)
        if self.terms > limits.TERMS:
            raise ModelError(f"{self.place}: its matrix has over {limits.TERMS:,} terms. Use fewer groups.")
        return {name: slope for name, slope in slopes.items() if slope is not ZERO}

    def _factors(self, node: Expr) -> Sequence[Expr | float]:
        """What the slope of each operand is multiplied by."""
        if node.op != "*":
            return {"+": [1.0, 1.0], "-": [1.0, -1.0]}.get(node.op) or [0.0, *node.args[0].numbers.tolist()]
        vanish = [self.without_infection(arg) is ZERO for arg in node.args]
        return [other if own or not any(vanish) else 0.0 for other, own in zip(node.args[::-1], vanish, strict=True)]


def _combination(factors: Sequence[Expr | float], operands: list[Slopes]) -> Slopes:
    slopes: Slopes = {}
    for factor, own in zip(factors, operands, strict=True):
        for name, slope in own.items():
            slopes[name] = slopes.get(name, ZERO) + slope * factor
    return slopes


def _check_complete(flows: Sequence[Flow], slopes: _SlopeFinder, place: str, has_infections: bool) -> None:
    """Looks for states that the infection fills and that lead to more of it, yet are not among the infected."""
    infected = slopes.infected
    inflows = [flow for flow in flows if any(name in infected and k > 0 for name, k in flow.change.items())]
    driven = [flow for flow in flows if slopes.of(flow.rate)]
    susceptible = {name for flow in driven for name in flow.sources}
    filled = {name for flow in driven if flow.sources for name, k in flow.change.items() if k > 0}
    filled |= {name for flow in driven for name in flow.change if len(flow.change) == 1}
    while more := {name for flow in flows if not filled.isdisjoint(flow.sources) for name in flow.change} - filled:
        filled |= more
    leading = names_in(_numerator(slopes.without_infection(flow.rate)) for flow in inflows)
    left_out = sorted((filled & leading).difference(susceptible, infected))
    names = checks.shorten(", ".join(left_out), checks.LIST_WIDTH)
    if not has_infections:
        advice = f"Add {names}." if left_out else "List every state that carries the infection, and no other."
        raise ModelError(
            f"{place}: no flow brings new cases into these states at a rate that depends on them. {advice}"
        )
    if left_out:
        warn(f"{place}: cases also arise from {names}, and those are not counted. List such states among the infected.")


def _numerator(tree: Expr) -> Expr:
    """A tree without what divides it."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return args[0] if node.op == "/" else rebuild(node, args)

    return fold(tree, visit)
