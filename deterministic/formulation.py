"""The ways in which collocation may write one problem, in the order in which they are tried."""

import dataclasses
from dataclasses import dataclass

from stochepi.deterministic.corners import corners_of, is_met
from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.expressions.tree import ONE, ZERO, Expr, apply, names_in, replace_nodes, substitute, var


@dataclass(frozen=True)
class Formulation:
    """How the states are held, and what becomes of corners."""

    # Compartments that are held as logarithms. Their growth from any seed is then a line, which few cells can follow.
    logarithmic: frozenset[str]
    # Whether flows stop as their source empties. If not, the plan must keep each source from going below zero.
    stopping: bool
    pinned: frozenset[Expr]  # the corners that get an unknown
    smooth: bool = True  # whether other corners are rounded off


def formulations(problem: OpenLoopProblem, integrands: list[Expr], guess: Candidate) -> list[Formulation]:
    """The one that suits a problem near a guess, and then that with each of its choices made another way."""
    plans = [*problem.constant_plans, guess]
    drift = map(problem.system.close, problem.equations.drift.values())
    corners = corners_of(problem, [*unguarded_rates(problem), *drift, *integrands])
    # A corner that holds one of the epigraph's unknowns is not a node of the problem, and stays.
    corners = frozenset(corner for corner in corners if corner.names <= problem.names)
    met = frozenset(corner for corner in corners if is_met(problem, corner, plans))
    # With corners, the optimiser's first steps are wild, and logarithms keep the infection from going negative.
    logarithmic = problem.never_empty if met or problem.has_waves or problem.spans_decades(guess) else frozenset()
    first = Formulation(logarithmic, stopping=not _controls_alone_drain(problem), pinned=met)
    others = [
        dataclasses.replace(first, pinned=corners),
        dataclasses.replace(first, logarithmic=frozenset() if logarithmic else problem.never_empty),
        dataclasses.replace(first, stopping=not first.stopping and bool(draining_flows(problem))),
        dataclasses.replace(first, pinned=frozenset()),
        dataclasses.replace(first, pinned=frozenset(), smooth=False),
    ]
    return list(dict.fromkeys([first, *others]))


def unguarded_rates(problem: OpenLoopProblem) -> list[Expr]:
    """The flows' closed rates, without a test such as `S > 0` of their own source. Every flow stops there anyway."""
    rates, equations = [], problem.equations
    for flow in equations.flows:
        sources = [var(name) for name in flow.sources if name not in equations.signed]
        guards = [test for source in sources for test in (apply(">", source, 0), apply("<", 0, source))]
        rates.append(replace_nodes(problem.system.close(flow.rate), dict.fromkeys(guards, ONE)))
    return rates


def draining_flows(problem: OpenLoopProblem) -> dict[int, list[str]]:
    """By the flow's number: the sources that its rate alone would take below zero."""
    equations, found = problem.equations, {}
    for k, (flow, rate) in enumerate(zip(equations.flows, unguarded_rates(problem), strict=True)):
        emptied = {name: substitute(rate, {name: 0}) for name in flow.sources if name not in equations.signed}
        if unstopped := [name for name, left in emptied.items() if left is not ZERO and problem.size_of(left) > 0]:
            found[k] = unstopped
    return found


def _controls_alone_drain(problem: OpenLoopProblem) -> bool:
    """Whether each such flow has controls of its own that can stop it. No plan then gains by asking for too much."""
    equations = problem.equations
    can_stop = {name for name, idle in zip(problem.controls, problem.idle, strict=True) if idle == 0}
    for k in draining_flows(problem):
        elsewhere: list[Expr] = [*equations.drift.values(), *equations.rates[:k], *equations.rates[k + 1 :]]
        own = can_stop - names_in(elsewhere)
        if substitute(equations.rates[k], dict.fromkeys(own, 0.0)) is not ZERO:
            return False
    return True
