"""Why a solution has no bound on what any policy could cost. This takes no simulation."""

from collections.abc import Collection, Iterable

from stochepi import checks
from stochepi.expressions.printing import text_of
from stochepi.expressions.tree import COMPARISONS, Expr, names_in, walk
from stochepi.system.constraint_kinds import control_limits
from stochepi.system.equations import Equations
from stochepi.system.objective import Objective
from stochepi.system.whole_people import is_jump_process

_JUMPS = frozenset([*COMPARISONS, "floor", "ceil", "mod"])
_MOST_NAMES = 600  # states, controls and noises together: the penalty of more would take many minutes to fit


def obstacle_to_bound(equations: Equations, objective: Objective, is_sampled: bool) -> str | None:
    """What keeps a feedback problem from having a bound, as the end of a sentence; None if nothing does."""
    if not (equations.has_noise or is_sampled):
        return "the model has no noise, and so there is nothing to see in advance."
    if equations.has_noise and is_jump_process(equations):
        return 'whole people move by jumps, and the bound is for diffusions. Theirs is noise="diffusion".'
    if objective.horizon is None:
        return "the problem has no horizon."
    if equations.triggers:
        return f"{equations.triggers[0].place} is a `when` event, which makes a path's cost jump."
    trees = _trees_that_count(equations, objective)
    if decided := sorted(objective.decisions.keys() & names_in(trees)):
        return f"the decision {decided[0]!r} is chosen once for all paths. Give it its value, and solve again."
    if not equations.controls:
        return "the model has no controls."
    if jump := first_jump(trees, {*equations.states, *equations.controls}):
        return (
            f'"{checks.shorten(text_of(jump))}" makes the cost of a path jump, so that its least value cannot be '
            "found reliably. Use a smooth step, such as tanh()."
        )
    if (count := len(equations.states) + len(equations.controls) + len(equations.diffusion)) > _MOST_NAMES:
        return f"the model has {count:,} states, controls and noises, and the bound takes up to {_MOST_NAMES}."
    return None


def first_jump(trees: Iterable[Expr], moving: Collection[str]) -> Expr | None:
    """A term whose value jumps as one of the `moving` names changes."""
    moves: set[Expr] = set()
    for node in walk(*trees):
        if node.name in moving or not moves.isdisjoint(node.args):
            moves.add(node)
            if node.op in _JUMPS or (node.op == "where" and node.args[0] in moves):
                return node
    return None


def _trees_that_count(equations: Equations, objective: Objective) -> list[Expr]:
    """All that the cost of a path depends on, given its controls."""
    trees = [*objective.costs, *(limit.excess for limit in control_limits(equations, objective))]
    trees += [edge.overshoot for edge in objective.edges]
    trees += [end for bounds in equations.controls.values() for end in bounds]
    needed = set(equations.states_needed_by(trees))
    events = [event for event in equations.events if not needed.isdisjoint(event.assignments)]
    for by_state in (equations.velocity, *equations.diffusion, *(event.assignments for event in events)):
        trees += [tree for name, tree in by_state.items() if name in needed]
    trees += [equations.states[name].initial for name in equations.states if name in needed]
    return [*trees, *equations.history.values(), *(event.at for event in events)]
