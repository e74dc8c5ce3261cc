"""Solving the programme in stages on one mesh: its start and bounds from a plan, and a plan from its answer."""

from typing import NamedTuple

import numpy as np

from stochepi.deterministic.inner_start import inner_start
from stochepi.deterministic.interior_point import minimise
from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import Candidate, Needs
from stochepi.deterministic.plan_solver import MeshOptimum
from stochepi.deterministic.point_terms import Data, PointTerms
from stochepi.deterministic.programme import (
    ELASTIC_WEIGHT,
    FLOOR,
    LEAST_AMOUNT,
    NO_CONSTRAINT,
    PINNED,
    PINNING_WEIGHTS,
)
from stochepi.deterministic.radau import WEIGHTS, Points, collocation_points
from stochepi.deterministic.riccati import POINTS
from stochepi.deterministic.staged_programme import Bounds, StagedProgramme
from stochepi.deterministic.stages import Stages
from stochepi.numerics.arrays import Array


class _Approach(NamedTuple):
    gap: float  # the share of the cost that the barrier holds at first
    retreat: float  # see `inner_start`


# From a rough plan, and from the optimum of a coarser mesh. These took the fewest iterations on plans for doses.
_COLD, _WARM = _Approach(1.0, 0.3), _Approach(1e-2, 0.03)


def solve_in_stages(
    terms: PointTerms, mesh: Mesh, guess: Candidate, margins: Array, refinement: float, accuracy: float
) -> MeshOptimum:
    """As `PlanSolver.solve`, to within the share `accuracy` of the cost.

    Corners are rounded as suits a mesh so many times as fine as the first.
    """
    written, problem, cells = terms.written, terms.written.problem, len(mesh.widths)
    points = collocation_points(problem, mesh)
    stages = Stages(mesh, points, terms.counts)
    like = np.append(0, stages.like[:, 1:])
    # Over (row of the states, state).
    logarithms, empty = (np.pad(form.T[like], [(0, 0), (0, len(terms.integrals))]) for form in written.forms(points))
    is_empty = empty[stages.rows[:, 1:]].swapaxes(1, 2)

    cost_size = problem.cost_size_near(guess) / cells
    weight = problem.objective.sign / cost_size * (ELASTIC_WEIGHT if terms.elastic else 1)
    first_gap, retreat = _WARM if guess.needs else _COLD
    x = _start(terms, stages, mesh, points, logarithms, inner_start(problem, mesh, guess, retreat))
    pinned = 2 * sum(kink.pinned for kink in terms.kinks)
    for pinning in PINNING_WEIGHTS:
        data = _data(terms, stages, points, logarithms, refinement, [weight, pinning])
        programme = StagedProgramme(terms, stages, data, is_empty, _bounds(terms, stages), margins)
        found = minimise(programme, x, 1 if terms.elastic else cells, first_gap, accuracy)
        x, branches = found.x, found.values.limits[: programme.cuts[0]].reshape(3 * cells, -1)[:, :pinned]
        loose = pinning * (branches[:, ::2] * branches[:, 1::2]).sum()
        if found.failure or loose <= PINNED * cells:
            break

    decisions = x[stages.wholes[: len(problem.decisions)]] * written.sizes.decisions
    controls = x[stages.controls]
    prices = np.bincount(programme.owners - NO_CONSTRAINT, found.prices, len(margins) + 1)[1:]
    return MeshOptimum(
        policy=mesh.write(
            problem, (controls * written.sizes.controls).T, np.clip(decisions, *problem.decision_bounds.T)
        ),
        cost=(found.values.cost - loose) / weight,
        prices=prices * cost_size / problem.constraint_sizes,
        failure=found.failure,
        gap=found.gap * cost_size,
        needs=None if found.failure else Needs(mesh.nodes, np.sqrt(_gains(programme, mesh, controls) / cells)),
    )


def _gains(programme: StagedProgramme, mesh: Mesh, controls: Array) -> Array:
    """Per cell, roughly what finer ones would gain: how far the controls move, times how far the pressure on them does.

    So no cells go to a switch that hardly matters, such as that between two age groups once the outbreak is over.
    """
    counts, cells = programme.stages.counts, len(mesh.widths)
    first = counts.states + counts.wholes
    pressure = programme.pressure[:, first : first + counts.controls].reshape(cells, 3, -1) / WEIGHTS[:, None]
    left, right = controls[mesh.ends[:, 0]], controls[mesh.ends[:, 1]]
    before, after = np.vstack([left[:1], right[:-1]]), np.vstack([left[1:], right[-1:]])
    moves = np.array([left - before, right - left, after - right])
    return np.asarray(abs((moves * (pressure[:, 2] - pressure[:, 0])).sum(axis=2)).sum(axis=0))


def _data(
    terms: PointTerms, stages: Stages, points: Points, logarithms: Array, refinement: float, weights: list[float]
) -> Data:
    count, written = stages.like.size, terms.written
    widths = np.tile(written.smoother.widths(refinement), (count, 1))
    return Data(
        given=np.hstack([written.given_at(points).T[stages.like.ravel()], widths]),
        width=np.repeat(stages.widths, POINTS)[:, None],
        span=np.outer(stages.widths, [0, *WEIGHTS]).reshape(-1, 1),
        weights=np.tile(weights, (count, 1)),
        is_logarithm=logarithms[stages.rows.ravel()],
        in_logarithms=np.repeat(logarithms[stages.rows[:, 0]], POINTS, axis=0),
    )


def _start(terms: PointTerms, stages: Stages, mesh: Mesh, points: Points, logarithms: Array, guess: Candidate) -> Array:
    problem, x = terms.written.problem, np.zeros(stages.size)
    along = guess.trajectory.at(np.minimum(points.times, guess.trajectory.end), points.sides)
    states = np.array([along[name] for name in terms.states]).T[np.append(0, stages.like[:, 1:])] / terms.state_sizes
    states[logarithms] = np.log(states[logarithms] + LEAST_AMOUNT)
    x[stages.states] = states
    x[stages.controls] = mesh.read(guess.policy).T / problem.control_sizes
    heights = {kink: problem.values(kink.node, guess, points.times, points.sides) for kink in terms.written.kinks}
    for k, kink in enumerate(terms.kinks):
        x[stages.kinks[..., k]] = heights[kink][points.cells[:, 1:]] / kink.size
    wholes = list(np.array([value for _, value in guess.policy.decisions]) / problem.decision_sizes)
    wholes += [heights[kink][points.last] / kink.size for kink in terms.final_kinks]
    x[stages.wholes] = wholes + [problem.infeasibility(guess)] * terms.elastic
    return x


def _bounds(terms: PointTerms, stages: Stages) -> Bounds:
    problem = terms.written.problem
    low, high = np.full(stages.size, -np.inf), np.full(stages.size, np.inf)
    floored = [name in terms.written.floored for name in terms.states]
    low[stages.states[stages.rows[1:, 1:]][..., floored]] = FLOOR
    low[stages.controls], high[stages.controls] = (
        problem.low / problem.control_sizes,
        problem.high / problem.control_sizes,
    )
    decisions = stages.wholes[: len(problem.decisions)]
    low[decisions], high[decisions] = problem.decision_bounds.T / problem.decision_sizes
    if terms.elastic:
        low[stages.wholes[-1]] = 0
    return Bounds(low, high)
