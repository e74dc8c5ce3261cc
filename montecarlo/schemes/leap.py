"""Euler-multinomial steps (Bretó, He, Ionides and King, 2009), which move whole people.

Those who leave a compartment of n in a step are Binomial(n, 1 - exp(-h r)), where r is the total rate per head, and
are shared among its exits in proportion to their rates. All rates are those at the start of the step. A flow that
takes from no compartment is Poisson. One that takes several people at once, such as `2 P -> P2`, draws last, from the
groups that the others have left. So no compartment goes negative, and totals are conserved.
"""

import collections
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    at_least,
    at_most,
    floor,
    maximum,
    minimum,
    num,
    total,
    var,
    where,
)
from stochepi.expressions.variables import internal
from stochepi.montecarlo.batch import Batch
from stochepi.montecarlo.binomial import POISSON_TRIALS
from stochepi.montecarlo.process import STEP, Process
from stochepi.montecarlo.schemes.channels import Channel, all_channels, negative_rates
from stochepi.montecarlo.schemes.interface import Feature, Stepper
from stochepi.montecarlo.schemes.leap_counts import DRAW_NANOSECONDS, WORDS_PER_CALL
from stochepi.montecarlo.schemes.leap_kernel import Leaps, run_leaps
from stochepi.montecarlo.schemes.looped_draws import drawn, new_draw_space
from stochepi.montecarlo.schemes.stepping import Move, SteppingScheme
from stochepi.montecarlo.stopping import RUNNING
from stochepi.native.code import address
from stochepi.native.source import STRIDE, Frame
from stochepi.numerics.arrays import Array, aligned_zeros
from stochepi.system.equations import moved

_CERTAIN = 40.0  # a hazard beyond which the chance of staying is lost in rounding
_HALVINGS = 4  # of a hazard, after which Padé's approximant to the exponential is right to rounding where it matters
_TINY = num(1e-300)  # keeps 0/0 out of shares
_STILL = internal("still")  # the kernel's mark on a path that can make no jump


class Leap(SteppingScheme):
    """The Euler-multinomial chain."""

    name = "leap"
    strong_order = 0.5
    takes = frozenset([Feature.DRIFT, Feature.EVENTS, Feature.DELAYS])
    limitation = "moves whole people along flows"
    counts_individuals = True
    reverses_flows = True

    def scratch(self, process: Process) -> dict[Expr, float]:
        draws = _kernel_draws(process)
        variables = [variable for draw in draws for variable in (draw.chance, draw.count)]
        traces = [reversal.variable for reversal in negative_rates(process)]
        return dict.fromkeys([*variables, *_shared_sources(draws).values(), *traces, _STILL], 0.0)

    def move(self, process: Process) -> Move:
        equations, states = process.system.equations, {name: var(name) for name in process.states}
        draws = _draws(process)
        counts = _counts_in_turn(draws) if equations.is_large else [draw.count for draw in draws]
        for draw, count in zip(draws, counts, strict=True):
            for name, change in draw.channel.change.items():
                states[name] = moved(states[name], count, change)
        cut, whole = ZERO, set(process.whole)
        for name, drift in equations.drift.items():
            if name in states and name not in whole:
                free = states[name] + process.system.close(drift) * STEP
                states[name] = process.floored(name, free)
                if name not in equations.signed:
                    cut += states[name] - free
        traces = {}
        for reversal, negative in negative_rates(process).items():
            traces[reversal.variable] = maximum(reversal.variable, where(RUNNING, negative, 0))
        return Move(states, cut=cut, scratch=traces)

    def stepper(self, process: Process, frame: Frame) -> Stepper:
        draws = _kernel_draws(process)
        shared = _shared_sources(draws)
        terms = {variable.name: var(name) for name, variable in shared.items()} | _chances(draws)
        last_reader = {name: draw for draw in draws for name in draw.sources}
        table: list[list[int]] = []
        sources: list[list[int]] = []
        for draw in draws:
            rows = frame.rows[draw.chance.name], frame.rows[draw.count.name]
            table.append([draw.channel.number, *rows, len(sources), len(sources) + len(draw.sources)])
            for name, taken in draw.sources.items():
                sources.append([frame.rows[shared.get(name, var(name)).name], taken, last_reader[name] is not draw])
        return _LeapStepper(
            step=self.step_source(process, frame),
            terms=frame.source(terms),
            draws=np.array(table, np.int64).reshape(-1, 5),
            sources=np.array(sources, np.int64).reshape(-1, 3),
            calls=math.ceil(len(process.system.equations.flows) / WORDS_PER_CALL),
            still_row=frame.rows[_STILL.name],
        )


@dataclass(frozen=True)
class _LeapStepper(Stepper):
    draws: Array  # these four are as in `Leaps`
    sources: Array
    calls: int
    still_row: int

    @property
    def nanoseconds(self) -> int:
        return super().nanoseconds + DRAW_NANOSECONDS * len(self.draws)

    def advance(self, batch: Batch, operations: Array) -> None:
        calls, own_draws = self.calls if len(self.draws) else 0, new_draw_space(self.calls)
        leaps = Leaps(
            chances=address(self.terms),
            draws=self.draws,
            sources=self.sources,
            calls=calls,
            still_row=self.still_row,
            lively=np.zeros(1, np.int64),
            words=aligned_zeros((2 * WORDS_PER_CALL * calls + 1, STRIDE), np.int32),
            trials=own_draws.counts,
            space=own_draws.space,
            record=own_draws.record,
        )
        run_leaps(leaps, batch, operations)


@dataclass(frozen=True)
class _Draw:
    """The number of jumps that a channel makes in a step. The two channels of a flow share its random number."""

    channel: Channel
    sources: Mapping[str, int]  # how many one jump takes from each compartment that can run out
    chance: Expr  # variables
    count: Expr

    @property
    def is_exit(self) -> bool:
        """Whether a jump takes one person from one compartment."""
        return list(self.sources.values()) == [1]


@functools.lru_cache(1)  # each method of the scheme asks in turn
def _draws(process: Process) -> list[_Draw]:
    """In the order in which they are made."""
    signed, draws = process.system.equations.signed, []
    for k, channel in enumerate(all_channels(process)):
        sources = {name: taken for name, taken in channel.sources.items() if name not in signed}
        draws.append(_Draw(channel, sources, internal(f"chance{k}"), internal(f"count{k}")))
    return sorted(draws, key=lambda draw: not draw.is_exit)


def _kernel_draws(process: Process) -> list[_Draw]:
    """Those that the kernel makes between two calls of generated code. A large model's step makes its own."""
    return [] if process.system.equations.is_large else _draws(process)


def _counts_in_turn(draws: Sequence[_Draw]) -> list[Expr]:
    """The count of each draw, among the people whom those before it have left."""
    chances, counts = _chances(draws), []
    left = {name: var(name) for draw in draws for name in draw.sources}
    for draw in draws:
        if draw.is_exit:
            trials = left[next(iter(draw.sources))]
        else:  # the half keeps a whole quotient from being rounded down
            allowed = [floor((left[name] + 0.5) / taken) for name, taken in draw.sources.items()]
            trials = functools.reduce(at_most, allowed, num(POISSON_TRIALS))
        counts.append(drawn(draw.channel.number, trials, chances[draw.chance.name]))
        for name, taken in draw.sources.items():
            left[name] -= counts[-1] * taken
    return counts


def _shared_sources(draws: Sequence[_Draw]) -> dict[str, Expr]:
    """For each compartment that several draws take from, a variable to hold those who are left."""
    takers = collections.Counter(name for draw in draws for name in draw.sources)
    return {name: internal(f"left{k}") for k, (name, count) in enumerate(takers.items()) if count > 1}


def _chances(draws: Sequence[_Draw]) -> dict[str, Expr]:
    """The chance of each of a draw's trials."""
    chances: dict[str, Expr] = {}
    exits: dict[str, list[_Draw]] = {}
    for draw in draws:
        rate = draw.channel.while_open(draw.channel.rate)
        if draw.is_exit:
            exits.setdefault(next(iter(draw.sources)), []).append(draw)
        elif draw.sources:
            groups = functools.reduce(minimum, (floor(var(name) / taken) for name, taken in draw.sources.items()))
            chances[draw.chance.name] = _chance_of_leaving(rate / groups)
        else:
            chances[draw.chance.name] = rate * (STEP / POISSON_TRIALS)
    for name, group in exits.items():
        rates = [draw.channel.while_open(_per_head(draw.channel.rate, name)) for draw in group]
        chances |= zip((draw.chance.name for draw in group), _chances_in_turn(rates), strict=True)
    return chances


def _chances_in_turn(rates: Sequence[Expr]) -> list[Expr]:
    """For each exit of a compartment, the chance of taking it for someone who has taken none before it."""
    leaving = _chance_of_leaving(total(rates))
    if len(rates) == 1:
        return [leaving]
    per_rate = leaving / at_least(total(rates), _TINY)
    chances, remaining = [], ONE - leaving
    for rate in reversed(rates):
        remaining += rate * per_rate
        chances.append(at_most(rate * per_rate / at_least(remaining, _TINY), ONE))
    return chances[::-1]


@functools.lru_cache(1)  # the groups of a flow often have the same rate
def _chance_of_leaving(rate: Expr) -> Expr:
    """1 - exp(-h rate), by arithmetic alone: that vectorises, and loses no digits of a small chance."""
    hazard = rate * STEP
    y = at_most(hazard, num(_CERTAIN)) * 0.5**_HALVINGS + (hazard - hazard)  # an infinite rate must not pass unseen
    square = y * y
    odd, even = y * (square * (1 / 84) + 0.5), (square * (1 / 1680) + 3 / 28) * square + 1
    chance = (odd + odd) / (even + odd)
    for _ in range(_HALVINGS):
        chance = chance * (num(2) - chance)
    return chance


def _per_head(rate: Expr, source: str) -> Expr:
    """A rate over the size of its source. That cancels where it is a factor, which often leaves a constant."""
    return _without_factor(rate, var(source)) or rate / var(source)


def _without_factor(tree: Expr, factor: Expr) -> Expr | None:
    if tree is factor:
        return ONE
    if tree.op == "*" and (rest := _without_factor(tree.args[1], factor)):
        return tree.args[0] * rest
    if tree.op in ("*", "/") and (rest := _without_factor(tree.args[0], factor)):
        return rest * tree.args[1] if tree.op == "*" else rest / tree.args[1]
    return None
