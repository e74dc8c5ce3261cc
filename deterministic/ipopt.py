"""Running IPOPT on the programme of one mesh: its start and bounds from a plan, and a plan from its answer."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import Candidate
from stochepi.deterministic.plan_solver import MeshOptimum
from stochepi.deterministic.programme import (
    ELASTIC_WEIGHT,
    FLOOR,
    LEAST_AMOUNT,
    NO_CONSTRAINT,
    PINNED,
    PINNING_WEIGHTS,
    programme_for,
)
from stochepi.deterministic.radau import Points, collocation_points
from stochepi.deterministic.transcription import Transcription
from stochepi.io.interrupts import in_background
from stochepi.numerics.arrays import Array, Numbers

_IN_WORDS = {
    "Maximum_Iterations_Exceeded": "it did not settle",
    "Diverging_Iterates": "it ran away",
    "Invalid_Number_Detected": "a value or a slope was not finite",
    "Infeasible_Problem_Detected": "it could not meet the equations and constraints",
}


class _Unknowns(NamedTuple):
    """Values for the programme's unknowns, or for their bounds."""

    states: Numbers  # over (state, point), in units of their sizes, or the logarithms of that
    controls: Array  # over (control, value)
    decisions: Array
    slack: float
    misses: float
    kinks: Sequence[Array]  # in units of their sizes


def solve_programme(
    written: Transcription, mesh: Mesh, guess: Candidate, margins: Array, refinement: float, elastic: bool
) -> MeshOptimum:
    """As `PlanSolver.solve`, with corners rounded as suits a mesh so many times as fine as the first."""
    problem, sizes, points = written.problem, written.sizes, collocation_points(written.problem, mesh)
    logarithms, _ = forms = written.forms(points)
    start = _start(written, mesh, points, logarithms, guess, elastic)
    lower, upper = _bounds(written, start, elastic)

    def flat(unknowns: _Unknowns, misses: int) -> Array:
        controls = np.broadcast_to(unknowns.controls / sizes.controls[:, None], start.controls.shape)
        parts = [np.broadcast_to(unknowns.states, logarithms.shape).T.ravel(), controls.T.ravel()]
        parts += [unknowns.decisions / sizes.decisions, np.array([unknowns.slack])]
        parts += [np.full(misses, unknowns.misses), *unknowns.kinks]
        return np.concatenate(parts)

    # Per cell, since IPOPT's tolerance is on each bound and its barrier on their sum.
    cost_size = problem.cost_size_near(guess) / len(mesh.widths)
    weight = problem.objective.sign / cost_size * (ELASTIC_WEIGHT if elastic else 1)
    given = written.given_at(points).ravel()
    constants = [*problem.system.constants.values(), *written.smoother.widths(refinement)]
    with programme_for(written, mesh, points, forms) as (solver, owners, equal, pinned_rows, _):
        misses = int(np.count_nonzero(equal & (owners != NO_CONSTRAINT)))
        x = flat(start, misses)
        for pinning in PINNING_WEIGHTS:
            run = functools.partial(
                solver,
                x0=x,
                lbx=flat(lower, misses),
                ubx=flat(upper, misses),
                lbg=np.where(equal, 0, -np.inf),
                ubg=np.where(equal, 0, -np.append(margins, 0)[owners]),  # NO_CONSTRAINT picks the margin of 0
                p=np.concatenate([given, mesh.widths, constants, *sizes, [weight, pinning]]),
            )
            result = in_background(run)  # an iteration can take seconds, and CasADi takes Ctrl-C for a failure
            x, stats = result["x"].full().ravel(), solver.stats()
            loose = pinning * result["g"].full().ravel()[pinned_rows].prod(axis=0).sum() if pinned_rows.size else 0.0
            if not stats["success"] or loose <= PINNED * len(mesh.widths):
                break

    counts = [math.prod(logarithms.shape), start.controls.size, len(problem.decisions)]
    _, controls, decisions, _ = np.split(x, np.cumsum(counts))
    controls = controls.reshape(mesh.size, len(problem.controls)) * sizes.controls
    decisions = np.clip(decisions * sizes.decisions, *problem.decision_bounds.T)
    multipliers = np.bincount(owners - NO_CONSTRAINT, result["lam_g"].full().ravel(), len(margins) + 1)[1:]
    status = stats["return_status"]
    return MeshOptimum(
        policy=mesh.write(problem, controls.T, decisions),
        cost=(float(result["f"]) - loose) / weight,
        prices=multipliers * cost_size / problem.constraint_sizes,
        failure="" if stats["success"] else f"{_IN_WORDS.get(status, 'it could find no step')} (IPOPT's {status})",
    )


def _start(
    written: Transcription, mesh: Mesh, points: Points, logarithms: Array, guess: Candidate, elastic: bool
) -> _Unknowns:
    along = guess.trajectory.at(np.minimum(points.times, guess.trajectory.end), points.sides)
    kinks = []
    for kink in written.kinks:
        values = written.problem.values(kink.node, guess, points.times, points.sides)
        kinks.append(values[points.of_kink(kink)] / kink.size)
    states = np.array([along[name] for name in written.states]) / written.sizes.states[:, None]
    states[logarithms] = np.log(states[logarithms] + LEAST_AMOUNT)
    return _Unknowns(
        states=states,
        controls=mesh.read(guess.policy),
        decisions=np.array([value for _, value in guess.policy.decisions]),
        slack=written.problem.infeasibility(guess) if elastic else 0,
        misses=0,
        kinks=kinks,
    )


def _bounds(written: Transcription, start: _Unknowns, elastic: bool) -> tuple[_Unknowns, _Unknowns]:
    problem, give = written.problem, np.inf if elastic else 0
    lower = _Unknowns(
        states=np.array([[FLOOR if name in written.floored else -np.inf] for name in written.states]),
        controls=problem.low[:, None],
        decisions=problem.decision_bounds[:, 0],
        slack=0,
        misses=-give,
        kinks=[z - np.inf for z in start.kinks],
    )
    upper = _Unknowns(
        states=np.inf,
        controls=problem.high[:, None],
        decisions=problem.decision_bounds[:, 1],
        slack=give,
        misses=give,
        kinks=[z + np.inf for z in start.kinks],
    )
    return lower, upper
