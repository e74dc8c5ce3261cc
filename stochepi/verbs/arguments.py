"""Arguments and labels that the verbs share."""

import json
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.model.model import Model
from stochepi.model.problem import Problem
from stochepi.model.scenario import dumps
from stochepi.system.policy import Policy
from stochepi.version import VERSION

FORMAT_VERSION = 1


def need_problem(problem: Any, verb: str) -> Problem:
    """The first argument of a verb that needs a cost."""
    if not isinstance(problem, Problem):
        raise ModelError(
            f"{verb}: expected a Problem, got a {type(problem).__name__}. Use Problem(model, cost=...) or load()."
        )
    return problem


def need_model(model: Any, verb: str) -> Model:
    """The first argument of a verb that needs dynamics only; a problem stands for its model."""
    if not isinstance(model, Model | Problem):
        raise ModelError(f"{verb}: expected a Model, got a {type(model).__name__}. Use Model(...) or load().model.")
    return model.model if isinstance(model, Problem) else model


def seed_of(seed: Any) -> int:
    """The seed given, or a fresh one for the result to record."""
    return secrets.randbits(31) if seed is None else checks.count(seed, "seed", least=0)


def paths_of(paths: Any, least: int = 1) -> int:
    """A number of paths."""
    return checks.count(paths, "paths", least, limits.PATHS)


def workers_of(workers: Any) -> int | None:
    """A number of workers; None and -1 mean all."""
    return None if workers in (None, -1) else checks.count(workers, "workers", most=100_000)


def describe_policy(policy: Any) -> str:
    """A policy in words, for a result's attributes."""
    if isinstance(policy, Policy):
        return repr(policy)
    return json.dumps({k: v if isinstance(v, str) else float(v) for k, v in (policy or {}).items()}, ensure_ascii=False)


def attributes(subject: Model | Problem, **settings: Any) -> dict[str, Any]:
    """What every result records, in types that NetCDF can hold."""
    recorded = {"model": dumps(subject), "version": VERSION, "format_version": FORMAT_VERSION}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            recorded |= {name: json.dumps(dict(value), ensure_ascii=False, default=str)} if value else {}
        elif value is not None:
            recorded[name] = int(value) if isinstance(value, bool | np.bool_) else value
    return recorded
