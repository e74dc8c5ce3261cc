"""Training a network on eight towns, beside JAX. `python -m benchmarks.network_speed [gradient] [solve]`"""

import contextlib
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import stochepi as se
from benchmarks import network_peers as peers
from benchmarks.harness import THREADS, in_turns, report, seconds
from benchmarks.known_feedback import HORIZON, RECOVERY, TOWN_OPTIMA, TOWNS, towns
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.montecarlo.sampling import Sampler
from stochepi.network.policy_chain import policy_chain
from stochepi.network.stand_in import stand_in_of
from stochepi.network.sweeps import sweeper_of
from stochepi.network.time_grid import even_pace
from stochepi.network.training_paths import Candidate, TrainingPaths
from stochepi.system.network import Network

PROBLEM = towns(len(TOWNS))
KNOTS = np.linspace(0, HORIZON, 65)
HATS = np.float32([np.interp(np.arange(peers.STEPS) * peers.STEP, KNOTS, hat) for hat in np.eye(len(KNOTS))]).T
PACE = even_pace(HORIZON, peers.STEPS)
COST_ALONE = np.array([1.0, 0.0])
GRADIENTS_TIMED, SEED = 20, 1

# JAX's training runs, as updates and Adam's rate: the shortest that reaches our cost is the one that counts. Over 400
# updates, 0.03 and 0.06 were the best of four rates from 0.003 up. Longer runs have rates that are a little lower.
SCHEDULES = ((500, 0.04), (1000, 0.03), (2000, 0.02), (4000, 0.02), (8000, 0.015))
MOST_JAX_SECONDS = 200  # for all the runs together
JUDGING_PAIRS, JUDGING_STEPS = 1024, 2000


@contextlib.contextmanager
def training_paths():
    """Ours, and the sweeper that runs them."""
    stand_in = stand_in_of(equations_of(PROBLEM.model), objective_of(PROBLEM), {})
    with sweeper_of(policy_chain(stand_in), THREADS) as sweeper:
        yield TrainingPaths(stand_in, sweeper, Sampler(0), SEED), sweeper


def untrained():
    """One network, as JAX's weights and as our candidate."""
    weights = peers.first_weights(len(KNOTS), last_size=0.3)
    weights = weights._replace(biases=np.float32(np.random.default_rng(1).normal(0, 0.3, weights.biases.shape)))
    network = Network(peers.trial_features(), *map(np.float64, weights))
    return weights, Candidate(network, KNOTS, np.ones(len(TOWNS)), np.zeros(0))


def gradient_gap(paths, sweeper, weights, candidate):
    """On the same normals, the largest relative distance between JAX's gradient in an array and ours."""

    def normals_of(block, number):
        return np.float32(block.normals(peers.STEPS, len(TOWNS), SEED, number)[:, : len(TOWNS)])

    blocks = paths.fresh(peers.PATHS)
    _, slopes = paths.slopes(candidate, PACE, blocks, COST_ALONE)
    ours = [np.mean(arrays, axis=0) for arrays in zip(*(block.network for block in slopes), strict=True)]
    normals = np.concatenate(sweeper.map(normals_of, blocks), axis=2).swapaxes(1, 2)
    theirs = jax.grad(peers.mean_cost)(weights, HATS, candidate.network.features, normals)
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(ours, theirs, strict=True))


def fastest_jax(weights, features):
    """The better way for JAX to use the cores, as its `cores`, and a function that takes gradients in that way."""
    ways = {cores: peers.gradients(weights, HATS, features, cores, GRADIENTS_TIMED) for cores in (1, THREADS)}
    return min(ways.items(), key=lambda way: seconds(way[1], 2))


def gradient():
    weights, candidate = untrained()
    cores, theirs = fastest_jax(weights, candidate.network.features)
    with training_paths() as (paths, sweeper):

        def ours():
            for _ in range(GRADIENTS_TIMED):
                paths.slopes(candidate, PACE, paths.fresh(peers.PATHS), COST_ALONE)

        gap = gradient_gap(paths, sweeper, weights, candidate)
        us, them = (taken / GRADIENTS_TIMED for taken in in_turns(ours, theirs, 6))
    report("gradient: relative distance between JAX's and ours", gap, most=1e-3)
    detail = f"{them * 1e3:.1f} and {us * 1e3:.1f} ms; JAX in {cores} part(s)"
    report("gradient: JAX / ours", them / us, "x", least=3, detail=detail)


def costs_of_pairs(policy):
    """Plain Euler steps in double precision. Every policy meets the same antithetic pairs of paths."""
    random, step = np.random.default_rng(2), HORIZON / JUDGING_STEPS
    beta, eps, weight, ill = np.array(TOWNS).T
    i = np.tile(ill, (2 * JUDGING_PAIRS, 1))
    s, cost = 1 - i, 0
    for k in range(JUDGING_STEPS):
        u = np.asarray(policy(k * step, s, i), float)
        half = random.standard_normal((JUDGING_PAIRS, len(TOWNS)))
        infected = s * i * (beta * (1 - u) * step + eps * step**0.5 * np.concatenate([half, -half]))
        cost += (u**2 + weight * i**2).sum(axis=1) * step
        s, i = np.maximum(s - infected, 0), np.maximum(i + infected - RECOVERY * i * step, 0)
    return cost.reshape(2, -1).mean(axis=0)


def on_arrays(policy):
    """Our policy, in the form of the peer's."""

    def controls(t, s, i):
        states = {f"{letter}{k}": x[:, k] for letter, x in (("S", s), ("I", i)) for k in range(len(TOWNS))}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", se.StochepiWarning)  # a rare path goes beyond the states seen in training
            return np.column_stack(list(policy(t, **states).values()))

    return controls


def timed(work, *arguments, **options):
    began = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - began


def solve():
    se.solve(PROBLEM, method="network", seed=0, tol=0.05, workers=THREADS)  # so that the kernels are cached
    best, us = timed(se.solve, PROBLEM, method="network", seed=SEED, workers=THREADS)
    ours = costs_of_pairs(on_arrays(best.policy))
    print(f"  ours: {us:.1f} s; .cost is {best.cost / TOWN_OPTIMA[len(TOWNS)] - 1:+.3%} from the optimum", flush=True)

    weights, candidate = untrained()
    cores, _ = fastest_jax(weights, candidate.network.features)
    spent = 0
    for updates, rate in SCHEDULES:
        policy, them = timed(peers.trained, updates, rate, cores)
        above = (costs_of_pairs(policy) - ours) / ours.mean()
        error = 2 * above.std() / np.sqrt(JUDGING_PAIRS)
        print(f"  JAX, {updates} updates: {them:.1f} s; {above.mean():+.3%} ± {error:.3%} from our cost", flush=True)
        has_reached, spent = above.mean() <= error, spent + them
        if has_reached or spent + 2 * them > MOST_JAX_SECONDS:
            break
    detail = "" if has_reached else "a lower limit: JAX did not reach our cost"
    report("time to the same cost: JAX / ours", them / us, "x", least=1, detail=detail)


STUDIES = {"gradient": gradient, "solve": solve}


def run():
    """In a process of its own, since JAX's settings are global and other parts give it double precision."""
    subprocess.run([sys.executable, "-m", __name__], check=True)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", THREADS)
    for name in sys.argv[1:] or STUDIES:
        if name not in STUDIES:
            sys.exit(f"Unknown study {name!r}. Choose from: {', '.join(STUDIES)}.")
        STUDIES[name]()
