"""What every result records of how it was made."""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from stochepi.model.model import Model
from stochepi.model.parse_policy import PolicyLike
from stochepi.model.problem import Problem
from stochepi.model.scenario import dumps
from stochepi.system.policy import Policy
from stochepi.version import VERSION

FORMAT_VERSION = 2  # added axes of whole people, and NaN at the nodes that a conserved total rules out
FILES_ATTRIBUTE = "files"  # in a command's NetCDF file: the other files of that run, with their checksums

Attribute = str | float
# A setting may also be a table, which is recorded as JSON, or None, which is left out.
Recordable = Attribute | Mapping[str, Attribute | Sequence[float]] | None


def attributes(subject: Model | Problem, **settings: Recordable) -> dict[str, Attribute]:
    """The model, the version and the settings, in types that NetCDF can hold."""
    recorded: dict[str, Attribute] = {"model": dumps(subject), "version": VERSION, "format_version": FORMAT_VERSION}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            if value:
                recorded[name] = json.dumps(dict(value), ensure_ascii=False, default=str)
        elif value is not None:
            recorded[name] = int(value) if isinstance(value, bool | np.bool_) else value
    return recorded


def describe_policy(policy: PolicyLike) -> str:
    """A policy in words."""
    if isinstance(policy, Policy):
        return repr(policy)
    rules = {name: rule if isinstance(rule, str) else float(rule) for name, rule in (policy or {}).items()}
    return json.dumps(rules, ensure_ascii=False)
