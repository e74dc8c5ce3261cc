"""The rates of flows out of empty compartments, in an ODE.

An empty compartment passes on only what it receives, and the flows out of it share that in proportion to their
rates. This is what whole people do on average, when each newcomer leaves by whichever flow fires first.
"""

import graphlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stochepi.errors import ModelError
from stochepi.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    apply,
    has_factor,
    maximum,
    minimum,
    substitute,
    total,
    var,
    where,
)

Changes = Sequence[Mapping[str, int]]  # per flow: what one unit of it does to each state

_ROUNDING = 1e-13  # of the flow through a compartment: a smaller remainder is what rounding left of none
# Among more compartments than this, a flow that stops by itself is left alone. It takes nothing from an empty source,
# and such flows between towns would join them all in one loop.
_FEW = 8
_LONGEST_LOOP = 200  # the code for a loop grows as the cube of its length


class Limited(NamedTuple):
    """Flows that take no more than their sources hold."""

    rates: tuple[Expr, ...]
    stays_empty: Mapping[str, Expr]  # a condition for each compartment that may run short


def limit_flows(changes: Changes, rates: Sequence[Expr], drift: Mapping[str, Expr], names: Sequence[str]) -> Limited:
    """For the compartments `names`, whose rates would not stop by themselves."""
    network, cut, short = _Network(changes, rates, drift, names), list(rates), {}
    for group in _groups_from_upstream(network):
        offered = _rates_around_loop(network, cut, group) if len(group) > 1 else {}
        shares = {}
        for name in group:
            available, outflow = network.inflow(name, cut, offered), network.outflow(name, cut)
            short[name] = _is_empty(name) * apply(">", outflow, available)
            shares[name] = where(short[name], available / outflow, 1)
        for k, rate in network.at_shares(cut, shares).items():
            cut[k] = rate
    stays_empty = {}
    for name in names:
        # A flow with two sources may have been cut further for the other, and then this one fills.
        inflow, outflow = network.inflow(name, cut, {}), network.outflow(name, cut)
        stays_empty[name] = short[name] * apply("<=", inflow, outflow * (1 + _ROUNDING))
    return Limited(tuple(cut), stays_empty)


class _Network:
    """The flows into and out of some compartments, each by its number and with the people that one unit moves."""

    def __init__(
        self, changes: Changes, rates: Sequence[Expr], drift: Mapping[str, Expr], names: Sequence[str]
    ) -> None:
        self.drift = drift
        self.arriving: dict[str, dict[int, int]] = {name: {} for name in names}
        self.leaving: dict[str, dict[int, int]] = {name: {} for name in names}
        self.sources: dict[int, list[str]] = {}  # of each flow that leaves any
        for k, (change, rate) in enumerate(zip(changes, rates, strict=True)):
            for name in filter(self.arriving.__contains__, change):
                if change[name] > 0:
                    self.arriving[name][k] = change[name]
                elif change[name] < 0 and not (len(names) > _FEW and _stops_by_itself(rate, name)):
                    self.leaving[name][k] = -change[name]
                    self.sources.setdefault(k, []).append(name)

    def inflow(self, name: str, rates: Sequence[Expr], changed: Mapping[int, Expr]) -> Expr:
        """All that a compartment receives, with some of the `rates` changed."""
        arriving = total(changed.get(k, rates[k]) * amount for k, amount in self.arriving[name].items())
        return maximum(arriving + self.drift.get(name, ZERO), 0)

    def outflow(self, name: str, rates: Sequence[Expr]) -> Expr:
        """All that flows would take from it."""
        return total(rates[k] * amount for k, amount in self.leaving[name].items())

    def at_shares(self, rates: Sequence[Expr], shares: Mapping[str, Expr]) -> dict[int, Expr]:
        """The rates that change if the flows out of some compartments run at these shares of them."""
        changed: dict[int, Expr] = {}
        for name, share in shares.items():
            for k in self.leaving[name]:
                changed[k] = changed.get(k, rates[k]) * share
        return changed


def _stops_by_itself(rate: Expr, source: str) -> bool:
    return has_factor(rate, var(source)) or substitute(rate, {source: 0}) is ZERO


def _is_empty(name: str) -> Expr:
    return apply("<=", var(name), 0)


def _groups_from_upstream(network: _Network) -> list[list[str]]:
    """The compartments, with those of one loop together, and each group after all that feed it."""
    numbers = {name: k for k, name in enumerate(network.arriving)}
    links = [
        (numbers[source], numbers[name])
        for name, flows in network.arriving.items()
        for k in flows
        for source in network.sources.get(k, ())
    ]
    if not links:
        return [[name] for name in numbers]
    from scipy.sparse import coo_array, csgraph  # slow to import

    graph = coo_array(([1] * len(links), tuple(zip(*links, strict=True))), shape=(len(numbers),) * 2)
    loop_of = csgraph.connected_components(graph, connection="strong")[1].tolist()
    groups: dict[int, list[str]] = {}
    upstream = dict.fromkeys(loop_of, 0)  # the compartments that feed each loop, and its own, as the bits of a number
    for name, k in numbers.items():
        groups.setdefault(loop_of[k], []).append(name)
        upstream[loop_of[k]] |= 1 << k
    feeding: dict[int, set[int]] = {loop: set() for loop in groups}
    for source, target in links:
        feeding[loop_of[target]] |= {loop_of[source]} - {loop_of[target]}
    for loop in graphlib.TopologicalSorter(feeding).static_order():
        for other in feeding[loop]:
            upstream[loop] |= upstream[other]
    return [groups[loop] for loop in sorted(groups, key=lambda loop: upstream[loop].bit_count())]


def _rates_around_loop(network: _Network, rates: Sequence[Expr], loop: list[str]) -> dict[int, Expr]:
    """The rates at which every empty compartment of a loop passes on what it receives, as far as its flows allow.

    Each one's share depends on those of the others, so they solve linear equations.
    """
    if len(loop) > _LONGEST_LOOP:
        raise ModelError(
            f"flows: {len(loop):,} compartments, such as {loop[0]} and {loop[1]}, pass people round among themselves "
            "at rates that do not fall to zero as they empty. An ODE can share out a shortage among "
            f"{_LONGEST_LOOP} such. Write those rates per head, as in m*S[i], or with a factor such as S[i]/(S[i] + 1)."
        )
    from_outside, rows = network.at_shares(rates, dict.fromkeys(loop, ZERO)), []
    for name in loop:
        outflow = network.outflow(name, rates)
        balances = _is_empty(name) * apply(">", outflow, 0)  # or else its share is 1
        sent = dict.fromkeys(loop, ZERO)
        for k, amount in network.arriving[name].items():
            for source in filter(sent.__contains__, network.sources.get(k, ())):
                sent[source] += rates[k] * amount
        row = [ONE if source == name else where(balances, -maximum(x, 0) / outflow, 0) for source, x in sent.items()]
        rows.append([*row, where(balances, network.inflow(name, rates, from_outside) / outflow, 1)])
    return network.at_shares(rates, {name: minimum(share, 1) for name, share in zip(loop, _solved(rows), strict=True)})


def _solved(rows: list[list[Expr]]) -> list[Expr]:
    """By Gauss-Jordan elimination, with the right side in the last column."""
    for j in range(len(rows)):
        pivot = maximum(rows[j][j], _ROUNDING)  # it is zero for a loop that nobody leaves
        rows[j] = [entry / pivot for entry in rows[j]]
        for i, row in enumerate(rows):
            if i != j and row[j] is not ZERO:
                rows[i] = [entry - row[j] * above for entry, above in zip(row, rows[j], strict=True)]
    return [row[-1] for row in rows]
