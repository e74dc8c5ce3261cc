"""Flows as jumps in one direction. A flow whose rate turns negative runs backwards, at the absolute rate."""

import math
from dataclasses import dataclass

from stochepi.expressions.intervals import Interval, interval_of
from stochepi.expressions.tree import ONE, ZERO, Expr, apply, maximum, substitute, total, var
from stochepi.expressions.variables import internal
from stochepi.montecarlo.process import Process
from stochepi.system.equations import Flow


@dataclass(frozen=True)
class Channel(Flow):
    """A flow in one direction, with its rate closed and its changes cut down to the states that are followed."""

    number: int  # of the flow
    reversible: bool  # whether the rate may be negative, in which case the channel stands still

    def while_open(self, rate: Expr) -> Expr:
        """Its rate, or a share of it, as that of jumps."""
        return maximum(rate, 0) if self.reversible else rate


@dataclass(frozen=True)
class Reversal:
    """Names the number, 1 or 0, that says if a path met a negative rate of a flow."""

    number: int
    place: str

    @property
    def variable(self) -> Expr:
        """What holds that number along a path."""
        return internal(f"reversed{self.number}")


def forward_channels(process: Process) -> list[Channel]:
    """The flows that change a state which is followed."""
    system, ranges, channels = process.system, process.ranges, []
    for number, flow in enumerate(system.equations.flows):
        if change := {name: amount for name, amount in flow.change.items() if name in process.states}:
            rate = system.close(flow.rate)
            channels.append(Channel(flow.place, rate, change, number, reversible=interval_of(rate, ranges).low < 0))
    return channels


def all_channels(process: Process) -> list[Channel]:
    """Those, and then the backward channel of each whose rate cannot be proved to keep its sign."""
    forward = forward_channels(process)
    backward = []
    for channel in forward:
        if channel.reversible:
            change = {name: -amount for name, amount in channel.change.items()}
            backward.append(Channel(channel.place, -channel.rate, change, channel.number, reversible=True))
    return forward + backward


def reversals(process: Process) -> list[Reversal]:
    """One for every flow, so that all the scenarios of a run end with the same numbers."""
    return [Reversal(number, flow.place) for number, flow in enumerate(process.system.equations.flows)]


def negative_rates(process: Process) -> dict[Reversal, Expr]:
    """For each flow that may run backwards, whether its rate is negative in a state that exact jumps could reach.

    A step can leap past a rate's zero, as to X = 101 under `X*(100 - X)`, where single jumps would have stopped. Such
    a state is told from the others by there being no jump into it that lowers the factors which decide the sign.
    """
    equations, channels, ranges = process.system.equations, forward_channels(process), process.ranges
    set_by_events = {name for event in equations.events for name in event.assignments}
    moved_by_jumps_alone = {*equations.counted, *process.system.constants} - set_by_events - set(process.sampled)
    found = {}
    for channel in channels:
        if not channel.reversible:
            continue
        sign = math.prod(doubtful_factors(channel.rate, ranges), start=ONE)
        entered = ONE
        if sign.names <= moved_by_jumps_alone:
            at_start = substitute(sign, {name: state.initial for name, state in equations.states.items()})
            entered = apply(">", apply("<", at_start, 0) + total(_lowers(other, sign) for other in channels), 0)
        found[Reversal(channel.number, channel.place)] = apply("<", channel.rate, 0) * entered
    return found


def _lowers(channel: Channel, tree: Expr) -> Expr:
    """Whether a jump of the channel can have led to the present state, and lowered an expression by that."""
    if tree.names.isdisjoint(channel.change):
        return ZERO
    before = {name: var(name) - amount for name, amount in channel.change.items()}
    return apply(">", substitute(channel.rate, before), 0) * apply(">", substitute(tree, before), tree)


def doubtful_factors(tree: Expr, ranges: dict[str, Interval]) -> list[Expr]:
    """The factors and divisors of a product that may be negative."""
    if interval_of(tree, ranges).low >= 0:
        return []
    if tree.op in ("*", "/"):
        return [factor for arg in tree.args for factor in doubtful_factors(arg, ranges)]
    return [tree]
