"""Watching for the time at which a flow's rate turns negative, so that a warning can name it.

Only flows whose rates cannot be proved to keep their sign are watched, and so other models pay nothing.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stochepi.expressions.intervals import Interval
from stochepi.expressions.path_statistics import Extreme
from stochepi.expressions.tree import ONE, ZERO, Expr, apply, fold, names_in, weighted_sum, where
from stochepi.expressions.variables import TIME, internal
from stochepi.montecarlo.process import Process
from stochepi.montecarlo.schemes.channels import Reversal, Signs, forward_channels, negative_rates
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.stopping import RUNNING
from stochepi.system.equations import Equations, Flow
from stochepi.system.system import System

_ROUNDING = 1e-12  # of a sum's terms: cuts of 0.9 and 0.1 leave -3e-17 of a rate, and are meant to leave none
_AT_ONCE = 1e-300  # tells a time of 0 from none


@dataclass(frozen=True)
class Onset:
    """Names the time at which a path first met a reversal; 0 if it met none."""

    reversal: Reversal

    @property
    def variable(self) -> Expr:
        """What holds that time along a path."""
        return internal(f"onset{self.reversal.number}")


class _FirstSeen(Extreme):
    """The first time at which a condition holds, and 0 until then."""

    initial = 0.0

    def updated(self) -> Expr:
        # A sum, since keeping the old value by a choice compiles to a masked store, which costs a third of a step.
        return self.variable + where(self.variable, 0, where(self.operand, TIME + _AT_ONCE, 0))


def flows_to_watch(systems: Sequence[System], scheme: Scheme, sampled: Mapping[str, Interval]) -> list[Reversal]:
    """Those that may run backwards in any of some scenarios, which then all end with the same numbers."""
    if scheme.counts_individuals and not scheme.reverses_flows:
        return []  # it refuses a negative rate
    ranges: dict[str, Interval] = {}
    for system in systems:
        for name, (low, high) in Process(system, (), (), sampled, (), None).ranges.items():
            so_far = ranges.get(name, Interval(low, high))
            ranges[name] = Interval(min(so_far.low, low), max(so_far.high, high))
    equations, signs, watched = systems[0].equations, Signs(ranges), []
    for number, flow in enumerate(equations.flows):
        rates = {system.close(system.equations.flows[number].rate) for system in systems}
        may_reverse = any(map(signs.may_be_negative, rates))
        if may_reverse and (scheme.counts_individuals or not _reverses_by_design(flow, equations, signs)):
            watched.append(Reversal(number, flow.place))
    return watched


def _reverses_by_design(flow: Flow, equations: Equations, signs: Signs) -> bool:
    """Whether a flow moves no compartment, or is a birth term that limits itself, as logistic growth does."""
    if flow.change.keys() <= equations.signed:
        return True
    return not flow.sources and not names_in(signs.doubtful_factors(flow.rate)).isdisjoint(flow.change)


def watching(process: Process, scheme: Scheme, watched: Sequence[Reversal]) -> Process:
    """The process with a first time for each watched flow. Its system stays the same, and so do its paths."""
    if not watched:
        return process
    negative = negative_rates(process) if scheme.counts_individuals else _clearly_negative(process)
    running = RUNNING if process.has_exits else ONE
    onsets = [_FirstSeen(Onset(flow).variable, where(running, negative.get(flow, ZERO), 0)) for flow in watched]
    return dataclasses.replace(process, statistics=(*process.statistics, *onsets))


def onset_finals(process: Process, scheme: Scheme, watched: Sequence[Reversal]) -> dict[Reversal | Onset, Expr]:
    """For each watched flow, whether it had an onset, and when."""
    finals: dict[Reversal | Onset, Expr] = {}
    kept = scheme.scratch(process) if watched and scheme.reverses_flows else {}
    for flow in watched:
        time = Onset(flow).variable
        trace = flow.variable if flow.variable in kept else ZERO
        met = finals[flow] = trace if scheme.reverses_flows else apply(">", time, 0)
        finals[Onset(flow)] = where(met, time, 0)
    return finals


def onset_time(mean: float, share: float) -> float:
    """The mean time among the `share` of paths that had an onset, from its `mean` over all paths."""
    return mean / share if mean > 2 * _AT_ONCE else 0.0


def _clearly_negative(process: Process) -> dict[Reversal, Expr]:
    """For each flow that may run backwards, whether its rate is negative by more than rounding."""
    found, signs = {}, Signs(process.ranges)
    sizes: dict[Expr, Expr] = {}
    for channel in forward_channels(process):
        if channel.reversible:
            sign, *others = signs.doubtful_factors(channel.rate)
            sign = math.prod(others, start=sign)
            clearly = apply("<", sign, _gross(sign, signs, sizes) * -_ROUNDING)
            found[Reversal(channel.number, channel.place)] = apply("<", where(clearly, channel.rate, 0), 0)
    return found


def _gross(root: Expr, signs: Signs, sizes: dict[Expr, Expr]) -> Expr:
    """The size that an expression would have if none of its terms cancelled. Several may share `sizes`."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("+", "-", "*"):
            return apply("*" if node.op == "*" else "+", *args)
        if node.op == "sum":
            return weighted_sum(abs(node.args[0].numbers).tolist(), args[1:])
        return apply("abs", node) if node.op != "numbers" and signs.may_be_negative(node) else node

    return fold(root, visit, sizes)
