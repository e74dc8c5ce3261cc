"""What identifies a run in a checkpoint: all that the caller asked for, and the method and step that it came to.

A checkpoint holds a hash of these values, so their order, nesting and spelling are part of its format. They hold no
generated code, which is free to change.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from stochepi.expressions.tree import Expr, walk
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.checkpoint import Identity
from stochepi.montecarlo.sampling import Sampler, inverse_cdf
from stochepi.system.network_policy import trained_of
from stochepi.system.objective import Objective
from stochepi.system.policy import Policy
from stochepi.system.system import System
from stochepi.verbs.request import Request

# A distribution is known by what it gives to so many paths, and by its tails beyond what those reach.
_KNOWN_PATHS = 2**16
_TAIL = np.geomspace(1e-10, 1e-4, 200)


def identity_of_paths(request: Request, seed: int) -> Identity:
    """That of the paths of `simulate` or `ensemble`."""
    scenarios = [
        [_system(system), list(outcomes), _trees(outcomes.values())] for system, outcomes in request.scenarios()
    ]
    return [scenarios, request.end, request.times, _sampler(request.sampler, seed)]


def identity_of_costs(problem: Problem, policies: Sequence[PolicyLike]) -> Identity:
    """That of the costs of `evaluate` or `compare`."""
    return [_objective(objective_of(problem)), [_system(system_of(problem.model, policy)) for policy in policies]]


def identity_of_chances(problem: Problem, sampler: Sampler, seed: int) -> list[Identity]:
    """What constraints and a sample add to that. A run that has neither keeps the identity that it always had."""
    constraints = objective_of(problem).constraints
    sides = _trees(side for constraint in constraints for side in (constraint.small, constraint.large))
    more: list[Identity] = [["constraints", [c.equality for c in constraints], sides]] if constraints else []
    return [*more, ["sample", _sampler(sampler, seed)]] if sampler.sampled else more


def _system(system: System) -> Identity:
    rules: Mapping[str, Expr] = dict(sorted(system.rules.items()))
    table = _table(system.table) if system.table else None
    return [system.equations.text, dict(system.constants), list(rules), _trees(rules.values()), table]


def _table(table: Policy) -> Identity:
    if trained := trained_of(table):
        formulas: Identity = [_trees(trained.formulas.values()), dict(trained.constants)]
        network: Identity = [trained.network.features.states, trained.arrays, list(trained.familiar.box)]
        return [table.controls, table.times, network, formulas]
    return [table.controls, table.times, [[axis.name, axis.origin, axis.nodes] for axis in table.axes], table.values]


def _objective(objective: Objective) -> Identity:
    edges = [[edge.name, edge.reflects, _trees([edge.position])] for edge in objective.edges]
    return [_trees(objective.costs), objective.horizon, objective.discount, objective.sign, edges]


def _trees(trees: Iterable[Expr]) -> Identity:
    """Each distinct node with the numbers of its operands, and then the numbers of the roots."""
    roots = list(trees)
    numbers = {node: k for k, node in enumerate(walk(*roots))}
    nodes: Identity = [
        (node.op, node.name, node.numbers if node.op == "numbers" else node.value, [numbers[arg] for arg in node.args])
        for node in numbers
    ]
    return [nodes, [numbers[root] for root in roots]]


def _sampler(sampler: Sampler, seed: int) -> Identity:
    drawn = sampler.draw(seed, 0, min(sampler.paths, _KNOWN_PATHS))
    identity: list[Identity] = []
    for entry in sampler.sampled:
        source = entry.source
        if isinstance(source, np.ndarray):
            identity.append([entry.constant, source])
        else:
            tails = inverse_cdf(source, np.concatenate([_TAIL, 1 - _TAIL]))
            identity.append([entry.constant, drawn[entry.constant], tails])
    return identity
