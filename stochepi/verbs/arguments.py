"""Checks of the arguments that several verbs take."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.io.files import PathLike
from stochepi.model.model import Model
from stochepi.model.problem import Problem
from stochepi.montecarlo.checkpoint import check_usable, stored_seed
from stochepi.system.policy import Policy

_SEED_BITS = 31  # a fresh seed is short enough to type, and fits any file's integers
_MOST_WORKERS = 100_000
MOST_PATHS_TO_TARGET = 10**7  # what a run with a `target_sem` may take by default


@dataclass(frozen=True)
class SolveOptions:
    """The arguments of `solve`, as a method gets them. What `grid` and `guess` may be is for it to check."""

    method: str
    grid: int | None
    tol: float | None
    guess: Policy | None
    workers: int | None
    seed: int | None = None
    sample: Mapping[str, Any] | None = None
    rule: Mapping[str, Any] | None = None  # the argument `policy`


class ChosenStep(float):
    """The `dt` in the attrs of a run that was no plain chain: 0 for exact jumps, or the shorter of two extrapolated.

    Programs pass a result's `dt` on to repeat it. So as an argument this one means that the verb chooses again.
    """


def step_of(dt: float | None) -> float | None:
    """The `dt` argument of a verb; None if the verb is to choose."""
    return None if isinstance(dt, ChosenStep) else positive_or_none(dt, "dt")


def need_problem(problem: Problem, verb: str) -> Problem:
    """The first argument of a verb that needs a cost."""
    if not isinstance(problem, Problem):
        raise ModelError(
            f"{verb}: expected a Problem, got a {type(problem).__name__}. Use Problem(model, cost=...) or load()."
        )
    return problem


def need_model(model: Model | Problem, verb: str) -> Model:
    """The first argument of a verb that needs dynamics only; a problem stands for its model."""
    if not isinstance(model, Model | Problem):
        raise ModelError(f"{verb}: expected a Model, got a {type(model).__name__}. Use Model(...) or load().model.")
    return model.model if isinstance(model, Problem) else model


def seed_of(seed: int | None, checkpoint: PathLike | None = None) -> int:
    """The seed given, that of a checkpoint to resume, or else a fresh one for the result to record.

    Every verb asks for it before its pilots run, so this is where a checkpoint of no use is refused.
    """
    if checkpoint is not None:
        check_usable(checkpoint)
    seed = stored_seed(checkpoint) if seed is None else seed
    return secrets.randbits(_SEED_BITS) if seed is None else checks.count(seed, "seed", least=0)


def paths_of(paths: int, least: int = 1) -> int:
    """A number of paths."""
    return checks.count(paths, "paths", least, limits.PATHS)


def workers_of(workers: int | None) -> int | None:
    """A number of workers; -1 means all, and None leaves it to joblib's settings."""
    return workers if workers is None or workers == -1 else checks.count(workers, "workers", most=_MOST_WORKERS)


def positive_or_none(value: float | None, place: str) -> float | None:
    """An optional number above zero."""
    return None if value is None else checks.positive(value, place)
