"""A feedback policy by the network engine, which trains on a smooth stand-in. Its cost is that of the true process."""

import contextlib
import warnings

import numpy as np
import xarray as xr

from stochepi.errors import ModelError, SolveError, StochepiWarning, warn
from stochepi.io.cores import thread_count
from stochepi.io.progress import report_stage
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.sampling import Sampler
from stochepi.network.learner import DivergedError
from stochepi.network.policy_chain import policy_chain
from stochepi.network.rounds import train
from stochepi.network.stand_in import stand_in_of
from stochepi.network.sweeps import sweeper_of
from stochepi.network.training_paths import TrainingPaths
from stochepi.network.trial_paths import NotFiniteError
from stochepi.system.constraint_kinds import check_constraints
from stochepi.system.policy import Policy, on_engine_clock
from stochepi.system.system import open_loop
from stochepi.system.whole_people import warn_if_no_jump_process
from stochepi.verbs.arguments import SolveOptions, seed_of
from stochepi.verbs.attributes import attributes
from stochepi.verbs.measuring import Measurer
from stochepi.verbs.network_checks import Checker
from stochepi.verbs.path_bands import bands_under
from stochepi.verbs.planning import plan_directly

_DEFAULT_TOL = 1e-3
_LARGEST_PLAN = 20  # states and controls: a larger plan takes longer than the round of training that it saves
_PLAN_TOL = 1e-2
_BLAMING_PATHS = 1024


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
    rng = np.random.default_rng(seed)
    checker = Checker(measurer, rng, tol)
    with sweeper_of(policy_chain(stand_in), thread_count(options.workers)) as sweeper:
        paths = TrainingPaths(stand_in, sweeper, sampler, int(rng.integers(2**62)))
        try:
            training = train(paths, _plan_without_noise(measurer, options), tol, rng, checker.calibrate)
        except (NotFiniteError, DivergedError):
            measurer.measure(None, seed=seed, paths=_BLAMING_PATHS)  # this names a faulty expression, if there is one
            raise
        learner = training.learner
        policy, measured = checker.within_limits(learner, training.pace)
        doubt = training.doubt or checker.doubt(learner, training.pace, measured)

    if doubt:
        warn(
            f"tol={tol:g} was not met: {doubt}. The policy costs {measured.cost:.6g} ± {measured.error:.2g}, "
            "and a better one may exist. Try another seed, and see how far off .lower_bound is."
        )
    prices = np.where(learner.prices.now > 0, learner.prices.shadow, 0)
    data = bands_under(problem, policy, options.sample, seed, options.workers, measured.dt)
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
        shadow_prices=dict(zip((c.text for c in learner.limits.constraints), prices.tolist(), strict=True)),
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
        keywords = problem.to_dict()
        keywords["model"] = problem.model.with_noise(None).replace(**medians)
        if not open_loop(equations).schedule().names.isdisjoint(objective.decisions):
            keywords["intervals"] = 1  # where a decision moves an event, controls that vary take minutes
        noiseless = Problem(**keywords)
        return on_engine_clock(plan_directly(noiseless, asked)[0], equations)
    return None
