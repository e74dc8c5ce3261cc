"""What every result records of how it was made."""

import json
import re
import weakref
from collections.abc import Mapping, Sequence

import numpy as np

from stochepi.model.model import Model, equations_of
from stochepi.model.parse_policy import PolicyLike
from stochepi.model.problem import Problem, objective_of
from stochepi.model.scenario import dumps
from stochepi.system.certainty import needs_rewriting
from stochepi.system.policy import Policy
from stochepi.version import VERSION

# A result keeps the earliest of these formats that can hold it, so that earlier releases still open it.
FORMAT_VERSION = 4  # added networks, rules, the sample of a solve, and limits on a probability, a mean or a peak
_GROUPED_FORMAT = 3  # added groups, inputs, clocks, `when` events, long names, and mod, floor and ceil
_PLAIN_FORMAT = 2  # added axes of whole people, and NaN at the nodes that a conserved total rules out
_LATEST_METHODS = ("network", "rule")
_LATER_FUNCTIONS = re.compile(r"\b(mod|floor|ceil)\s*\(")
FILES_ATTRIBUTE = "files"  # in a command's NetCDF file: the other files of that run, with their checksums

Attribute = str | float
# A setting may also be a table, which is recorded as JSON, or None, which is left out.
Recordable = Attribute | Mapping[str, Attribute | Sequence[float]] | None

_texts: dict[int, str] = {}  # by the id of a model or problem, for as long as that lives


def attributes(subject: Model | Problem, **settings: Recordable) -> dict[str, Attribute]:
    """The model, the version and the settings, in types that NetCDF can hold."""
    text, version = _text_of(subject), _format_of(subject, settings.get("method"))
    recorded: dict[str, Attribute] = {"model": text, "version": VERSION, "format_version": version}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            if value:
                recorded[name] = json.dumps(dict(value), ensure_ascii=False, default=str)
        elif value is not None:
            recorded[name] = int(value) if isinstance(value, bool | np.bool_) else value
    return recorded


def _format_of(subject: Model | Problem, method: Recordable) -> int:
    constraints = objective_of(subject).constraints if isinstance(subject, Problem) else ()
    if method in _LATEST_METHODS or any(map(needs_rewriting, constraints)):
        return FORMAT_VERSION
    model = subject.model if isinstance(subject, Problem) else subject
    return _PLAIN_FORMAT if _is_plain(model) and not _LATER_FUNCTIONS.search(_text_of(subject)) else _GROUPED_FORMAT


def _text_of(subject: Model | Problem) -> str:
    """Its TOML, which is written once, since that of a large matrix takes seconds."""
    if id(subject) not in _texts:
        _texts[id(subject)] = dumps(subject)
        weakref.finalize(subject, _texts.pop, id(subject), None)
    return _texts[id(subject)]


def _is_plain(model: Model) -> bool:
    equations = equations_of(model)
    has_clock = equations.clock.start is not None or equations.clock.origin
    return not (model.groups or model.labels or equations.tables or equations.triggers or has_clock)


def describe_policy(policy: PolicyLike) -> str:
    """A policy in words."""
    if isinstance(policy, Policy):
        return repr(policy)
    return json.dumps({name: _rule(rule) for name, rule in (policy or {}).items()}, ensure_ascii=False)


def _rule(rule: object) -> object:
    """A rule as JSON holds it. That of a grouped control may be a list, or a table by label."""
    if hasattr(rule, "to_series") and np.ndim(np.asarray(rule)):
        rule = rule.to_series()
    if hasattr(rule, "items"):
        return {str(label): _rule(value) for label, value in rule.items()}
    if isinstance(rule, str):
        return rule
    array = np.asarray(rule, object)
    return [_rule(value) for value in array] if array.ndim else float(array.item())
