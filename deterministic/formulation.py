"""The ways in which collocation may write one problem, in the order in which they are tried."""

import dataclasses
from dataclasses import dataclass

from stochepi.deterministic.corners import corners_of, is_met
from stochepi.deterministic.epigraph import Epigraph
from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.expressions.tree import ONE, ZERO, Expr, apply, names_in, replace_nodes, substitute, var, walk

_FAR_BELOW = 0.01  # of a compartment's size: a limit under this, as in elimination, has to be met in logarithms


@dataclass(frozen=True)
class Formulation:
    """How the states are held, and what becomes of corners."""

    # Compartments that are held as logarithms. Their growth from any seed is then a line, which few cells can follow.
    logarithmic: frozenset[str]
    # Whether flows stop as their source empties. If not, the plan must keep each source from going below zero.
    stopping: bool
    pinned: frozenset[Expr]  # the corners that get an unknown
    smooth: bool = True  # whether other corners are rounded off


class Formulations:
    """Those of one problem, with the flows' closed `rates` and the `draining` sources of each, by its number."""

    def __init__(self, problem: OpenLoopProblem, epigraph: Epigraph) -> None:
        self.problem, self.epigraph, equations = problem, epigraph, problem.equations
        self.rates: list[Expr] = []
        self.draining: dict[int, list[str]] = {}  # the sources that a flow's rate alone would take below zero
        for k, flow in enumerate(equations.flows):
            written, sources = problem.system.close(flow.rate), [x for x in flow.sources if x not in equations.signed]
            self.rates.append(rate := _unguarded(written, sources))
            doubtful = [name for name in sources if name in equations.draining or rate is not written]
            if unstopped := [name for name in doubtful if problem.size_of(substitute(rate, {name: 0})) > 0]:
                self.draining[k] = unstopped
        self.drift = {name: problem.system.close(tree) for name, tree in equations.drift.items()}
        corners = corners_of(problem, [*self.rates, *self.drift.values(), *(i.operand for i in epigraph.integrals)])
        # A corner that holds one of the epigraph's unknowns has no values along a plan, and stays.
        self._corners = frozenset(corner for corner in corners if corner.names <= problem.names)
        self._stopping = not all(_own_controls_stop(problem, k) for k in self.draining)
        sizes = dict(zip(equations.states, problem.state_sizes, strict=True))
        self._aims_low = any(
            limit < _FAR_BELOW * sizes[name]
            for excess, limit in zip(problem.terms.excesses, problem.constraint_sizes, strict=True)
            for name in excess.names & problem.outbreak.never_empty
        )

    def near(self, guess: Candidate) -> list[Formulation]:
        """The one that suits the problem near a guess, and then that with each of its choices made another way."""
        problem, outbreak = self.problem, self.problem.outbreak
        met = frozenset(corner for corner in self._corners if is_met(problem, corner, [*problem.constant_plans, guess]))
        # With corners, the optimiser's first steps are wild, and logarithms keep the infection from going negative.
        wanted = met or outbreak.has_waves or outbreak.spans_decades(guess.trajectory) or self._aims_low
        # Once a group has nobody left to infect, its own cases fall far below the others'. Their logarithms are then
        # so steep in the controls that the search takes several times the iterations, or fails.
        wanted = wanted and not problem.is_allocation
        positive = outbreak.never_empty.difference(*self.draining.values())
        logarithmic = positive if wanted else frozenset()
        first = Formulation(logarithmic, self._stopping, pinned=met)
        return [
            first,
            dataclasses.replace(first, pinned=self._corners),
            dataclasses.replace(first, logarithmic=frozenset() if logarithmic else positive),
            dataclasses.replace(first, stopping=not self._stopping),
            dataclasses.replace(first, pinned=frozenset()),
            dataclasses.replace(first, pinned=frozenset(), smooth=False),
        ]


def _unguarded(rate: Expr, sources: list[str]) -> Expr:
    """A rate without a test such as `S > 0` of its own source. Every flow stops there anyway."""
    guards = {test: ONE for name in sources for test in (apply(">", var(name), 0), apply("<", 0, var(name)))}
    return replace_nodes(rate, guards) if any(node in guards for node in walk(rate)) else rate


def _own_controls_stop(problem: OpenLoopProblem, k: int) -> bool:
    """Whether a flow has controls of its own that can stop it. No plan then gains by asking it for too much."""
    rates = problem.equations.rates
    elsewhere = names_in([*problem.equations.drift.values(), *rates[:k], *rates[k + 1 :]])
    own = [
        name for name, idle in zip(problem.controls, problem.idle, strict=True) if idle == 0 and name not in elsewhere
    ]
    if problem.is_allocation:  # doses that act after a delay stop as well, and rounding that off converges slowly
        past = [lag.variable.name for lag in problem.system.lags if lag.name in own]
        return substitute(problem.system.close(rates[k]), dict.fromkeys([*own, *past], 0.0)) is ZERO
    return substitute(rates[k], dict.fromkeys(own, 0.0)) is ZERO
