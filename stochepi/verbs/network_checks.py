"""Holds a policy in training against the true process, each time on fresh paths."""

import numpy as np

from stochepi.io.progress import report_stage
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.network.correction import corrected
from stochepi.network.learner import Learner
from stochepi.network.time_grid import Pace
from stochepi.network.trial_paths import states_seen
from stochepi.numerics.arrays import Array
from stochepi.system.network_policy import network_policy
from stochepi.system.policy import Policy, on_user_clock
from stochepi.verbs.measuring import Measurement, Measurer

# A risk of 5 % is known to 1.4 % of itself from the most paths. A looser `tol` takes fewer, in proportion.
_MOST_PATHS, _TOL_FOR_MOST, _LEAST_PATHS = 100_000, 1e-3, 10_000
_CALIBRATING_PATHS = _STAND_IN_PATHS = 8192
_ERRORS_OF_DIFFERENCE = 3  # the stand-in is taken to be right unless it is off by so many standard errors
_MOST_MEASUREMENTS = 4
_ERRORS_OF_ROOM = 1.5  # standard errors by which a policy aims inside what the next measurement must show
# In units of a constraint. A risk of 5 % is aimed at 4.75 % or less, so that it also holds at a user's coarser step.
_LEAST_ROOM, _LEAST_ROOM_IN_RISK = 1e-3, 0.04
_WASTED = 2  # allowances: room that costs more than this is taken back
_FAR_FROM_STAND_IN = 0.25  # of the cost's size


class Checker:
    """No two of its measurements share a path, and none shares one with training."""

    def __init__(self, measurer: Measurer, rng: np.random.Generator, tol: float) -> None:
        self._measurer, self._rng, self._tol = measurer, rng, tol
        self._paths = int(np.clip(_MOST_PATHS * _TOL_FOR_MOST / tol, _LEAST_PATHS, _MOST_PATHS))

    def calibrate(self, learner: Learner, pace: Pace) -> None:
        """Has training allow for what the stand-in gets wrong at this pace, and for the room that a check will need."""
        if learner.limits.constraints:
            _, measured = self._measure(learner, pace, _CALIBRATING_PATHS, learner.size)
            margins = _room_needed(learner, measured, np.sqrt(_CALIBRATING_PATHS / self._paths))
            own = learner.excess(pace, _STAND_IN_PATHS)
            differs = abs(own - measured.excess) > _ERRORS_OF_DIFFERENCE * measured.excess_sem
            learner.aim(
                np.minimum(margins, learner.prices.units / 4), np.where(differs, own, measured.excess), measured.excess
            )

    def within_limits(self, learner: Learner, pace: Pace) -> tuple[Policy, Measurement]:
        """The policy, moved until a measurement shows that it meets its limits with little to spare."""
        results, prices = [], learner.prices
        for attempt in range(1, _MOST_MEASUREMENTS + 1):
            report_stage("measuring the policy")
            target = max(self._tol * learner.size, learner.allowance(0) / 4)
            policy, measured = self._measure(learner, pace, self._paths, target)
            results.append((policy, measured))
            wanted = -_room_needed(learner, measured)
            is_wasted = (attempt == 1) & (self._waste(learner, measured) > _WASTED)
            is_hopeless = measured.worst_excess.any() or (prices.exhausted & (measured.excess > 0)).any()
            if (measured.meets and not is_wasted.any()) or is_hopeless or attempt == _MOST_MEASUREMENTS:
                break
            learner.candidate = corrected(
                learner, pace, measured.excess, wanted, is_wasted | (measured.excess > wanted)
            )
        if meeting := [(policy, measured) for policy, measured in results if measured.meets]:
            return meeting[-1]
        least = min((m for _, m in results), key=lambda m: np.max(m.excess_upper / prices.units, initial=0))
        raise least.infeasible()

    def doubt(self, learner: Learner, pace: Pace, measured: Measurement) -> str:
        """Why a policy with this last measurement may be far from the best, or ""."""
        for constraint, waste in zip(learner.limits.constraints, self._waste(learner, measured), strict=True):
            if waste > 3 * _WASTED:
                return f'the policy keeps further inside "{constraint.text}" than it needs to'
        ends = learner.paths.ends(learner.candidate, pace, learner.paths.fresh(_STAND_IN_PATHS))
        cost = ends.cost.mean() * objective_of(self._measurer.problem).sign
        sem = ends.cost.std() / np.sqrt(_STAND_IN_PATHS / 2)
        if abs(cost - measured.cost) > _FAR_FROM_STAND_IN * learner.size + measured.error + 3 * sem:
            return f"the smooth stand-in that it was trained on is far from this process, with a cost of {cost:.4g}"
        return ""

    def _waste(self, learner: Learner, measured: Measurement) -> Array:
        """What the needless room under each constraint costs, in allowances."""
        room = np.minimum(-measured.excess - _room_needed(learner, measured), learner.prices.units)
        return np.asarray(learner.prices.shadow * room / learner.allowance(self._tol))

    def _measure(self, learner: Learner, pace: Pace, paths: int, error: float) -> tuple[Policy, Measurement]:
        problem, candidate = self._measurer.problem, learner.candidate
        seen, typical = states_seen(learner.paths, candidate, pace)
        policy = network_policy(
            equations_of(problem.model),
            objective_of(problem),
            candidate.network,
            knots=candidate.knots,
            scales=candidate.scales,
            seen=seen,
            typical=typical,
            decisions=learner.paths.chosen(candidate.decisions),
        )
        policy, seed = on_user_clock(policy, equations_of(problem.model)), int(self._rng.integers(2**62))
        return policy, self._measurer.measure(policy, seed=seed, paths=paths, target_error=error)


def _room_needed(learner: Learner, measured: Measurement, errors: float = 1.0) -> Array:
    """How far inside its limit an excess must lie to be shown to hold, with so many times these `errors`."""
    least = np.where(learner.limits.is_risk, _LEAST_ROOM_IN_RISK, _LEAST_ROOM) * learner.prices.units
    shown = measured.excess_upper - measured.excess + _ERRORS_OF_ROOM * measured.excess_sem
    return np.asarray(np.maximum(errors * shown, least))
