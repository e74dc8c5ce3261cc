"""A problem in the fewest states: without those that nothing depends on, and one fewer for each conserved total."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import Expr, Point, apply, maximum, substitute, total, var, where
from stochepi.expressions.variables import internal
from stochepi.frozen import FrozenDict
from stochepi.numerics.arrays import Array
from stochepi.pde.totals import Total, ceilings, conserved_totals
from stochepi.system.equations import Bounds, Equations
from stochepi.system.infection import infected_classes
from stochepi.system.objective import Edge, Objective
from stochepi.system.system import open_loop
from stochepi.system.whole_people import is_jump_process

_MOST_STATES_TO_REDUCE = 12  # no model of a few totals gets from more than this down to a grid's three
_ROUNDING = 1e-9


@dataclass(frozen=True)
class ReducedProblem:
    """Equations and an objective over `states`, which are the axes of a grid."""

    equations: Equations
    objective: Objective
    states: tuple[str, ...]
    jumps: bool  # whether its flows move whole people
    dropped: Mapping[str, Total]  # each state that a total gives, as the `room` that the other states leave
    signed: frozenset[str]  # of all the model's states, as is the next
    infected: frozenset[str]

    @property
    def limits(self) -> list[Total]:
        """The sums of the grid's states that cannot pass a level, since a dropped compartment would be negative."""
        return [rest for name, rest in self.dropped.items() if name not in self.signed]

    @functools.cached_property
    def ceilings(self) -> list[Total]:
        """Those, and the sums that no path from the initial state takes past a level."""
        return [*self.limits, *ceilings(self.equations, self.states, self.objective.horizon, self.jumps)]

    def is_whole(self, name: str) -> bool:
        """Whether a state counts whole people."""
        return self.jumps and name in self.equations.counted


def within(totals: list[Total], point: Point) -> Array:
    """Whether some states keep all these totals within their levels."""
    inside = np.ones(np.broadcast_shapes(*map(np.shape, point.values())), bool)
    for limit in totals:
        inside &= np.asarray(limit.room(point)) >= 0
    return inside


def highest(totals: list[Total], name: str) -> float:
    """The most that these totals leave to one state."""
    bounding = [limit for limit in totals if name in limit.weights and min(limit.weights.values()) > 0]
    return min((limit.level / limit.weights[name] for limit in bounding), default=np.inf)


def reduce_problem(equations: Equations, objective: Objective) -> ReducedProblem:
    """Drops all the states that it can."""
    states = _needed(equations, objective)
    too_many = len(states) > _MOST_STATES_TO_REDUCE
    infected = frozenset[str]() if too_many else _infected(equations, states)
    problem = ReducedProblem(equations, objective, states, is_jump_process(equations), {}, equations.signed, infected)
    if too_many or open_loop(equations).including(*objective.costs).lags:
        return problem
    while smaller := _with_one_fewer(problem):
        problem = smaller
    return problem


def _needed(equations: Equations, objective: Objective) -> tuple[str, ...]:
    system = open_loop(equations).including(*objective.costs)
    read = [*map(system.close, objective.costs), *(var(edge.state) for edge in objective.exits)]
    return tuple(equations.states_needed_by(read) or list(equations.states)[:1])


def _with_one_fewer(problem: ReducedProblem) -> ReducedProblem | None:
    equations = problem.equations
    for conserved in conserved_totals(equations, problem.states, problem.objective.horizon):
        rounded_at_random = problem.jumps and abs(conserved.level - round(conserved.level)) > _ROUNDING
        met = [edge for edge in problem.objective.edges if _can_meet(equations, conserved, edge)]
        if rounded_at_random or any(edge.reflects for edge in met):  # a wall that turns people back changes the total
            continue
        able = []
        for name, weight in conserved.weights.items():
            held_back = name in equations.draining and name in equations.counted and not problem.jumps
            if abs(weight) == 1 and not held_back and all(edge.state != name for edge in met):
                able.append(name)
        if able:
            return _without(problem, min(reversed(able), key=lambda name: name in problem.infected), conserved)
    return None


def _can_meet(equations: Equations, conserved: Total, edge: Edge) -> bool:
    """Whether an edge can act on a member of a total. A wall at the end of its range never does."""
    if edge.state not in conserved.weights or equations.signed & conserved.weights.keys():
        return edge.state in conserved.weights
    position = equations.value(edge.position)
    beyond = position - highest([conserved], edge.state) if edge.high else -position
    return beyond < 0 or (beyond == 0 and not edge.reflects)


def _infected(equations: Equations, needed: tuple[str, ...]) -> frozenset[str]:
    """The states whose small numbers decide an outbreak, which a grid can resolve only on axes of their own."""
    if not equations.flows:  # with nothing else to go by, the ones that start small
        return frozenset(name for name, x in equations.start.items() if 0 < x < max(equations.start.values()))
    if equations.is_large:  # the search takes the square of the number of flows
        flows = tuple(flow for flow in equations.flows if not flow.change.keys().isdisjoint(needed))
        equations = dataclasses.replace(equations, flows=flows)
    return frozenset[str]().union(*infected_classes(equations))


def _without(problem: ReducedProblem, name: str, conserved: Total) -> ReducedProblem:
    """The problem with a state written as what the others leave of a total."""
    equations, objective, sign = problem.equations, problem.objective, conserved.weights[name]
    others = {other: weight * sign for other, weight in conserved.weights.items() if other != name}
    rest = Total(others, round(conserved.level * sign) if problem.jumps else conserved.level * sign)
    level = internal(f"total.{name}")
    value = level - total(var(other) * weight for other, weight in others.items())
    # Cells that straddle the total reach nodes where it is passed. There the compartment is taken to be empty.
    meaning = {name: value if name in equations.signed else maximum(value, 0)}

    def written_out(trees: Mapping[str, Expr]) -> Mapping[str, Expr]:
        return FrozenDict({key: substitute(tree, meaning) for key, tree in trees.items() if key != name})

    flows = []
    for flow in equations.flows:
        rate = flow.rate
        if problem.jumps and name in flow.sources and name not in equations.signed:
            rate = where(apply(">=", var(name), flow.sources[name]), rate, 0)
        change = FrozenDict({other: step for other, step in flow.change.items() if other != name})
        flows.append(dataclasses.replace(flow, rate=substitute(rate, meaning), change=change))
    equations = dataclasses.replace(
        equations,
        constants=FrozenDict({**equations.constants, level.name: rest.level}),
        states=FrozenDict({other: state for other, state in equations.states.items() if other != name}),
        controls=FrozenDict(
            {u: Bounds(*(substitute(end, meaning) for end in ends)) for u, ends in equations.controls.items()}
        ),
        flows=tuple(flows),
        drift=written_out(equations.drift),
        noise=FrozenDict({process: written_out(noise) for process, noise in equations.noise.items()}),
        observables=written_out(equations.observables),
        events=tuple(
            dataclasses.replace(event, assignments=written_out(event.assignments)) for event in equations.events
        ),
    )
    objective = dataclasses.replace(
        objective,
        cost=substitute(objective.cost, meaning),
        terminal_cost=substitute(objective.terminal_cost, meaning),
        exit_cost=substitute(objective.exit_cost, meaning),
        edges=tuple(edge for edge in objective.edges if edge.state != name),
    )
    dropped = {earlier: _eliminated(its_rest, name, rest) for earlier, its_rest in problem.dropped.items()}
    states = tuple(other for other in problem.states if other != name)
    return dataclasses.replace(
        problem, equations=equations, objective=objective, states=states, dropped=dropped | {name: rest}
    )


def _eliminated(conserved: Total, name: str, rest: Total) -> Total:
    """A total, with one of its states written as the room that `rest` leaves."""
    weights = dict(conserved.weights)
    factor = weights.pop(name, 0)
    for other, weight in rest.weights.items():
        weights[other] = weights.get(other, 0) - factor * weight
    return Total({other: weight for other, weight in weights.items() if weight}, conserved.level - factor * rest.level)
