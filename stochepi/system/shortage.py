"""The rates of flows out of empty compartments, in an ODE.

An empty compartment passes on only what it receives, and the flows out of it share that in proportion to their
rates. This is what whole people do on average, when each newcomer leaves by whichever flow fires first.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stochepi.expressions.tree import ONE, ZERO, Expr, apply, maximum, minimum, total, var, where

Changes = Sequence[Mapping[str, int]]  # per flow: what one unit of it does to each state

_ROUNDING = 1e-13  # of the flow through a compartment: a smaller remainder is what rounding left of none


class Limited(NamedTuple):
    """Flows that take no more than their sources hold."""

    rates: tuple[Expr, ...]
    stays_empty: Mapping[str, Expr]  # a condition for each compartment that may run short


def limit_flows(changes: Changes, rates: Sequence[Expr], drift: Mapping[str, Expr], names: Sequence[str]) -> Limited:
    """For the compartments `names`, whose rates would not stop by themselves."""
    short = {}
    for group in _groups_from_upstream(changes, names):
        offered = _rates_around_loop(changes, rates, drift, group) if len(group) > 1 else rates
        shares = {}
        for name in group:
            available, outflow = _inflow(changes, offered, drift, name), _outflow(changes, rates, name)
            short[name] = _is_empty(name) * apply(">", outflow, available)
            shares[name] = where(short[name], available / outflow, 1)
        rates = _cut(changes, rates, shares)
    stays_empty = {}
    for name in names:
        # A flow with two sources may have been cut further for the other, and then this one fills.
        inflow, outflow = _inflow(changes, rates, drift, name), _outflow(changes, rates, name)
        stays_empty[name] = short[name] * apply("<=", inflow, outflow * (1 + _ROUNDING))
    return Limited(tuple(rates), stays_empty)


def _is_empty(name: str) -> Expr:
    return apply("<=", var(name), 0)


def _inflow(changes: Changes, rates: Sequence[Expr], drift: Mapping[str, Expr], name: str) -> Expr:
    arriving = total(rate * max(change.get(name, 0), 0) for change, rate in zip(changes, rates, strict=True))
    return maximum(arriving + drift.get(name, ZERO), 0)


def _outflow(changes: Changes, rates: Sequence[Expr], name: str) -> Expr:
    return total(rate * max(-change.get(name, 0), 0) for change, rate in zip(changes, rates, strict=True))


def _cut(changes: Changes, rates: Sequence[Expr], shares: Mapping[str, Expr]) -> list[Expr]:
    """The rates, if the flows out of some compartments run at these shares of them."""
    cut = list(rates)
    for name, share in shares.items():
        cut = [rate * share if change.get(name, 0) < 0 else rate for change, rate in zip(changes, cut, strict=True)]
    return cut


def _groups_from_upstream(changes: Changes, names: Sequence[str]) -> list[list[str]]:
    """The compartments, with those of one loop together, and each group after all that feed it."""
    upstream = {name: {name} for name in names}
    for change in changes:
        for name in upstream.keys() & change.keys():
            upstream[name] |= {source for source in names if change.get(source, 0) < 0 < change[name]}
    for through in names:
        for name in names:
            if through in upstream[name]:
                upstream[name] |= upstream[through]
    groups: dict[frozenset[str], list[str]] = {}
    for name in sorted(names, key=lambda name: len(upstream[name])):
        groups.setdefault(frozenset(upstream[name]), []).append(name)
    return list(groups.values())


def _rates_around_loop(
    changes: Changes, rates: Sequence[Expr], drift: Mapping[str, Expr], loop: list[str]
) -> list[Expr]:
    """The rates at which every empty compartment of a loop passes on what it receives, as far as its flows allow.

    Each one's share depends on those of the others, so they solve linear equations.
    """
    from_outside, rows = _cut(changes, rates, dict.fromkeys(loop, ZERO)), []
    for name in loop:
        outflow = _outflow(changes, rates, name)
        balances = _is_empty(name) * apply(">", outflow, 0)  # or else its share is 1
        row = []
        for source in loop:
            sent = [rate * (change.get(source, 0) < 0) for change, rate in zip(changes, rates, strict=True)]
            row.append(ONE if source == name else where(balances, -_inflow(changes, sent, {}, name) / outflow, 0))
        rows.append([*row, where(balances, _inflow(changes, from_outside, drift, name) / outflow, 1)])
    return _cut(changes, rates, {name: minimum(share, 1) for name, share in zip(loop, _solved(rows), strict=True)})


def _solved(rows: list[list[Expr]]) -> list[Expr]:
    """By Gauss-Jordan elimination, with the right side in the last column."""
    for j in range(len(rows)):
        pivot = maximum(rows[j][j], _ROUNDING)  # it is zero for a loop that nobody leaves
        rows[j] = [entry / pivot for entry in rows[j]]
        for i, row in enumerate(rows):
            if i != j:
                rows[i] = [entry - row[j] * above for entry, above in zip(row, rows[j], strict=True)]
    return [row[-1] for row in rows]
