"""Flows as jumps in one direction. A flow whose rate turns negative runs backwards, at the absolute rate."""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from stochepi.expressions.intervals import Interval, interval_of
from stochepi.expressions.tree import ONE, Expr, apply, maximum, substitute, total, var
from stochepi.expressions.variables import internal
from stochepi.montecarlo.process import Process
from stochepi.system.equations import Flow

# The most nodes that a large model spends on telling a leap past a rate's zero from a real reversal: a few seconds.
_MOST_NODES = 500_000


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


class Signs:
    """What can be proved of the signs of expressions whose names lie in `ranges`. Shared terms are judged once."""

    def __init__(self, ranges: Mapping[str, Interval]) -> None:
        self.ranges = ranges
        self.intervals: dict[Expr, Interval] = {}

    def may_be_negative(self, tree: Expr) -> bool:
        """Whether there is no proof that it is zero or more."""
        return interval_of(tree, self.ranges, self.intervals).low < 0

    def doubtful_factors(self, tree: Expr) -> list[Expr]:
        """The factors and divisors of a product that may be negative."""
        if not self.may_be_negative(tree):
            return []
        if tree.op in ("*", "/"):
            return [factor for arg in tree.args for factor in self.doubtful_factors(arg)]
        return [tree]


@functools.lru_cache(1)  # a scheme asks several times in a row
def forward_channels(process: Process) -> list[Channel]:
    """The flows that change a state which is followed."""
    system, signs, followed, channels = process.system, Signs(process.ranges), set(process.states), []
    for number, flow in enumerate(system.equations.flows):
        if change := {name: amount for name, amount in flow.change.items() if name in followed}:
            rate = system.close(flow.rate)
            channels.append(Channel(flow.place, rate, change, number, reversible=signs.may_be_negative(rate)))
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
    """One for every flow, so that all the scenarios of a run end with the same numbers.

    A large model cannot afford that, and ends with those of its watched flows alone.
    """
    equations = process.system.equations
    return [] if equations.is_large else [Reversal(number, flow.place) for number, flow in enumerate(equations.flows)]


@functools.lru_cache(1)
def negative_rates(process: Process) -> dict[Reversal, Expr]:
    """For each flow that may run backwards, whether its rate is negative in a state that exact jumps could reach.

    A step can leap past a rate's zero, as to X = 101 under `X*(100 - X)`, where single jumps would have stopped. Such
    a state is told from the others by there being no jump into it that lowers the factors which decide the sign.
    """
    equations, signs = process.system.equations, Signs(process.ranges)
    reversible = [channel for channel in forward_channels(process) if channel.reversible]
    deciding = [math.prod(signs.doubtful_factors(channel.rate), start=ONE) for channel in reversible]
    entered = _entered(process, set(deciding), _MOST_NODES if equations.is_large else math.inf) if deciding else {}
    return {
        Reversal(channel.number, channel.place): apply("<", channel.rate, 0) * entered.get(sign, ONE)
        for channel, sign in zip(reversible, deciding, strict=True)
    }


def _entered(process: Process, signs: Collection[Expr], most_nodes: float) -> dict[Expr, Expr]:
    """Whether jumps could have made each of `signs` negative, for those of which that can be told."""
    equations, channels = process.system.equations, forward_channels(process)
    set_by_events = {name for event in equations.events for name in event.assignments}
    set_by_events |= {name for trigger in equations.triggers for name in trigger.assignments}
    moved_by_jumps_alone = {*equations.counted, *process.system.constants} - set_by_events - set(process.sampled)
    initial = {name: state.initial for name, state in equations.states.items()}
    changing: dict[str, list[int]] = {}
    for k, channel in enumerate(channels):
        for name in channel.change:
            changing.setdefault(name, []).append(k)
    entered, share = {}, most_nodes / len(signs)
    for sign in signs:
        if sign.size > share or not (names := sign.names) <= moved_by_jumps_alone:
            continue
        others = [channels[k] for k in sorted({k for name in names for k in changing.get(name, ())})]
        if sum(other.rate.size + sign.size for other in others) <= share:
            at_start = substitute(sign, {name: initial[name] for name in names if name in initial})
            entered[sign] = apply(">", apply("<", at_start, 0) + total(_lowers(other, sign) for other in others), 0)
    return entered


def _lowers(channel: Channel, tree: Expr) -> Expr:
    """Whether a jump of the channel can have led to the present state, and lowered an expression by that."""
    before = {name: var(name) - amount for name, amount in channel.change.items()}
    return apply(">", substitute(channel.rate, before), 0) * apply(">", substitute(tree, before), tree)
