"""A feedback policy by the network engine. It trains on a smooth stand-in, and is measured here on the true process."""

import contextlib
import dataclasses
import os
import warnings

import numpy as np
import xarray as xr

from stochepi.errors import ModelError, SolveError, StochepiWarning, warn
from stochepi.io.cores import thread_count
from stochepi.io.progress import report_stage
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.sampling import Sampler
from stochepi.network.correction import corrected
from stochepi.network.learner import DivergedError, Learner
from stochepi.network.rounds import Training, train
from stochepi.network.stand_in import stand_in_of
from stochepi.network.sweeps import sweeper_of
from stochepi.network.time_grid import Pace
from stochepi.network.training_paths import TrainingPaths, policy_chain
from stochepi.network.trial_paths import NotFiniteError, states_seen
from stochepi.numerics.arrays import Array
from stochepi.system.constraint_kinds import check_constraints
from stochepi.system.network_policy import network_policy
from stochepi.system.policy import Policy, on_engine_clock, on_user_clock
from stochepi.system.system import open_loop
from stochepi.system.whole_people import warn_if_no_jump_process
from stochepi.verbs.arguments import SolveOptions, seed_of
from stochepi.verbs.attributes import attributes
from stochepi.verbs.measuring import Measurement, Measurer
from stochepi.verbs.path_bands import bands_under
from stochepi.verbs.planning import plan_directly

_DEFAULT_TOL = 1e-3
_LARGEST_PLAN = 20  # states and controls: a larger plan takes longer than the round of training that it saves
_PLAN_TOL = 1e-2
_PATHS, _CALIBRATING_PATHS, _STAND_IN_PATHS = 100_000, 8192, 8192
_MOST_MEASUREMENTS = 4
_ERRORS_OF_ROOM = 1.5  # standard errors by which a correction aims inside what the next measurement must show
_FAR_FROM_STAND_IN = 0.25  # of the cost's size


def feedback_by_network(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    """The policy, and the states and controls under it over time."""
    seed, tol = seed_of(options.seed), options.tol or _DEFAULT_TOL
    measurer = Measurer(problem, options.sample, options.workers)
    equations, objective = equations_of(measurer.problem.model), objective_of(measurer.problem)
    if not (equations.controls or objective.decisions):
        raise ModelError("solve: there is nothing to choose. Add controls or decisions, or use evaluate().")
    if not objective.can_end:
        raise SolveError("The process never ends, so its cost is not finite. Add a horizon, a discount or a domain.")
    check_constraints(equations, objective)
    warn_if_no_jump_process(equations)

    sampler = Sampler(0, measurer.sampled)
    stand_in = stand_in_of(equations, objective, sampler.ranges)
    judge = _Judge(measurer, np.random.default_rng([seed, 1]), tol)
    with sweeper_of(policy_chain(stand_in), thread_count(options.workers)) as sweeper:
        paths = TrainingPaths(stand_in, sweeper, sampler, judge.fresh_seed())
        try:
            training = train(paths, _plan_without_noise(measurer, options), tol, seed, judge.calibrate)
        except (NotFiniteError, DivergedError):
            measurer.measure(None, seed=seed, paths=_CALIBRATING_PATHS)  # this names a faulty expression, if any
            raise
        policy, measured = judge.within_limits(training)
        doubt = training.doubt or judge.doubt_of_stand_in(training, measured)

    if doubt:
        warn(
            f"tol={tol:g} was not met: {doubt}. The policy costs {measured.cost:.6g} ± {measured.error:.2g}, and a better one may exist. Try another seed, and see .lower_bound."
        )
    learner = training.learner
    binds = measured.excess > -learner.prices.units / 4
    prices = dict(
        zip((c.text for c in learner.limits.constraints), (learner.prices.settled * binds).tolist(), strict=True)
    )
    data = bands_under(problem, policy, options.sample, seed, options.workers)
    data.attrs = attributes(
        problem,
        method=options.method,
        cost=measured.cost,
        error=measured.error,
        converged=not doubt,
        tol=tol,
        seed=seed,
        rounds=training.rounds,
        paths=measured.paths,
        dt=measured.dt,
        outside_share=measured.outside_share,
        decisions=dict(policy.decisions),
        violations=measured.violations,
        shadow_prices=prices,
    )
    return policy, data


def _plan_without_noise(measurer: Measurer, options: SolveOptions) -> Policy | None:
    """The best plan at the sample's medians, if there is one to be had quickly. It comes from several starts."""
    problem, objective = measurer.problem, objective_of(measurer.problem)
    equations = equations_of(problem.model)
    if not objective.horizon or objective.edges or len(equations.states) + len(equations.controls) > _LARGEST_PLAN:
        return None
    report_stage("a plan to start from")
    medians = {entry.name: float(entry.quantiles(0.5)) for entry in measurer.sampled}
    asked = SolveOptions("direct", grid=None, tol=_PLAN_TOL, guess=None, workers=options.workers)
    with warnings.catch_warnings(), contextlib.suppress(ModelError, SolveError):
        warnings.simplefilter("ignore", StochepiWarning)  # it is only a start
        keywords = problem.to_dict() | {"model": problem.model.with_noise(None).replace(**medians)}
        if not open_loop(equations).schedule().names.isdisjoint(objective.decisions):
            keywords["intervals"] = 1  # where a decision moves an event, controls that vary take minutes
        noiseless = Problem(**keywords)
        return on_engine_clock(plan_directly(noiseless, asked)[0], equations)
    return None


@dataclasses.dataclass
class _Judge:
    """Measures a learner's policy on the true process, each time on fresh paths."""

    measurer: Measurer
    rng: np.random.Generator
    tol: float

    def fresh_seed(self) -> int:
        return int(self.rng.integers(2**62))

    def policy_of(self, learner: Learner, pace: Pace) -> Policy:
        model, candidate = self.measurer.problem.model, learner.candidate
        seen, typical = states_seen(learner.paths, candidate, pace)
        policy = network_policy(
            equations_of(model),
            objective_of(self.measurer.problem),
            candidate.network,
            knots=candidate.knots,
            scales=candidate.scales,
            seen=seen,
            typical=typical,
            decisions=learner.paths.chosen(candidate.decisions),
        )
        return on_user_clock(policy, equations_of(model))

    def calibrate(self, learner: Learner, pace: Pace) -> None:
        """Shifts each excess by what the stand-in clearly gets wrong, and by the room that a check will need."""
        if not learner.limits.constraints:
            return
        measured = self.measurer.measure(
            self.policy_of(learner, pace), seed=self.fresh_seed(), paths=_CALIBRATING_PATHS
        )
        wrong = measured.excess - learner.excess(pace, _STAND_IN_PATHS)
        learner.prices.margins = _room_for(measured) * np.sqrt(_CALIBRATING_PATHS / _PATHS)
        learner.prices.shifts = np.where(abs(wrong) > 3 * measured.excess_sem, wrong, 0)

    def within_limits(self, training: Training) -> tuple[Policy, Measurement]:
        """The policy, moved until a measurement shows that it meets its limits with little to spare."""
        learner, pace, results = training.learner, training.pace, []
        for attempt in range(_MOST_MEASUREMENTS):
            report_stage("measuring the policy")
            policy = self.policy_of(learner, pace)
            measured = self.measurer.measure(
                policy,
                seed=self.fresh_seed(),
                paths=_PATHS,
                target_error=max(self.tol * learner.size, learner.allowance(0) / 4),
            )
            results.append((policy, measured))
            room = -_room_for(measured) - measured.excess - 1e-4 * learner.prices.units
            is_wasted = learner.prices.settled * room > learner.allowance(self.tol)
            is_wasted &= (attempt == 0) & (room < learner.prices.units / 2)
            if os.environ.get("TRACE"):
                print(
                    "  measured",
                    measured.cost,
                    measured.error,
                    measured.excess,
                    measured.excess_upper,
                    room,
                    is_wasted,
                    measured.dt,
                    measured.paths,
                    flush=True,
                )
            if (measured.meets and not is_wasted.any()) or measured.worst_excess.any():
                break
            if (learner.prices.exhausted & (measured.excess > 0)).any():
                break
            learner.candidate = corrected(learner, pace, np.where((room < 0) | is_wasted, room, np.nan), room)
        if meeting := [result for result in results if result[1].meets]:
            return meeting[-1]
        units = learner.prices.units
        raise min((m for _, m in results), key=lambda m: np.max(m.excess_upper / units, initial=0)).infeasible()

    def doubt_of_stand_in(self, training: Training, measured: Measurement) -> str:
        """Why training may have been misled, or ""."""
        learner, sign = training.learner, objective_of(self.measurer.problem).sign
        ends = learner.paths.ends(learner.candidate, training.pace, learner.paths.fresh(_STAND_IN_PATHS))
        cost, sem = ends.cost.mean() * sign, ends.cost.std() / np.sqrt(_STAND_IN_PATHS / 2)
        if abs(cost - measured.cost) <= _FAR_FROM_STAND_IN * learner.size + measured.error + 3 * sem:
            return ""
        return f"the smooth stand-in that it was trained on is far from this process, and gives a cost of {cost:.4g}"


def _room_for(measured: Measurement) -> Array:
    """How far inside its limit an excess must lie for another such measurement to show that it holds."""
    return np.asarray(measured.excess_upper - measured.excess + _ERRORS_OF_ROOM * measured.excess_sem)
