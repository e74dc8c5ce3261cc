"""The arguments of `Model`, checked for shape and turned into plain lists, texts and numbers."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NotRequired, TypedDict

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.clock import Clock, as_date, iso_text
from stochepi.expressions.groups import Family, Label
from stochepi.expressions.scope import Scope, Written, declared_family
from stochepi.expressions.subscripts import split_key
from stochepi.expressions.tokens import Source
from stochepi.frozen import FrozenDict
from stochepi.model.keywords import ranges, sources, texts
from stochepi.model.parse_inputs import input_keywords
from stochepi.model.values import group_labels, source_of

DECLARING = ("states", "parameters", "controls", "inputs", "observables")  # the keywords whose keys are new names
_RESERVED = ("t", "time", "path", "statistic")


class EventKeywords(TypedDict):
    """An event as written. It has a time or a condition."""

    at: NotRequired[Source]
    when: NotRequired[Source]
    set: dict[str, Written]


class ModelKeywords(TypedDict):
    """The arguments of `Model`, in the right shapes."""

    groups: dict[str, int | list[Label]]
    start: str | None
    initial_time: float | None
    states: dict[str, Written]
    parameters: dict[str, Written]
    controls: dict[str, list[Written]]
    flows: list[str]
    drift: dict[str, Written]
    noise: dict[str, dict[str, Written]] | str
    observables: dict[str, Written]
    events: list[EventKeywords]
    history: dict[str, Written]
    signed: list[str]
    labels: dict[str, str]
    inputs: dict[str, dict[str, Any]]


def model_keywords(given: Mapping[str, Any]) -> tuple[ModelKeywords, Scope]:
    """The keywords, and a scope that knows the groups, the clock and the declared names but no meanings yet."""
    groups = checks.table(given["groups"], "groups")
    groups = {name: group_labels(labels, f"group {name!r}") for name, labels in groups.items()}
    labels = {name: tuple(range(group) if isinstance(group, int) else group) for name, group in groups.items()}
    clock = _clock(given["start"], given["initial_time"])
    tables = {kind: checks.table(given[kind], kind) for kind in DECLARING}
    scope = Scope({}, groups=FrozenDict(labels), families=FrozenDict(_families(tables, labels, clock)), clock=clock)
    states, controls = names_in_keys(tables["states"]), names_in_keys(tables["controls"])
    _check_sizes(scope, states, tables)

    inputs = {}
    for key, value in tables["inputs"].items():
        inputs[key] = input_keywords(scope.families[name_of(key)], value, clock, f"input {name_of(key)!r}")
    events = enumerate(checks.items(given["events"], "events"), 1)
    keywords = ModelKeywords(
        groups=groups,
        start=iso_text(clock.start) if clock.start else None,
        initial_time=clock.origin or None,
        states=sources(scope, tables["states"], "states"),
        parameters=sources(scope, tables["parameters"], "parameters"),
        controls=ranges(scope, tables["controls"], "controls"),
        flows=texts(given["flows"], "flows"),
        drift=sources(scope, given["drift"], "drift", states, "state"),
        noise=_noise(scope, given["noise"], states),
        observables=sources(scope, tables["observables"], "observables"),
        events=[_event(scope, event, f"event {k}", states) for k, event in events],
        history=sources(scope, given["history"], "history", states | controls, "state or control"),
        signed=texts(given["signed"], "signed"),
        labels=_long_names(scope, given["labels"]),
        inputs=inputs,
    )
    return keywords, scope


def name_of(key: str) -> str:
    """The name in a key such as "S[age]"."""
    name, bracket, _ = key.partition("[")
    return name.strip() if bracket else key


def names_in_keys(table: Mapping[str, object]) -> dict[str, list[str]]:
    """The names that a table declares, each with its keys: the declaration, and then any of single entries."""
    keys: dict[str, list[str]] = {}
    for key in table:
        keys.setdefault(name_of(key), []).append(key)
    return {name: sorted(own, key=_has_label) for name, own in keys.items()}


def _has_label(key: str) -> bool:
    return not all(index.name for index in split_key(key, checks.shown(key))[1])


def _clock(start: Any, initial_time: Any) -> Clock:
    date = as_date(start, "start")
    if date is None and start is not None:
        raise ModelError(f'start: expected the date of time 0, such as "2021-01-01", got {checks.shown(start)}.')
    return Clock(date, 0.0 if initial_time is None else Clock(date).time(initial_time, "initial_time"))


def _families(
    tables: Mapping[str, Mapping[str, Any]], groups: Mapping[str, tuple[Label, ...]], clock: Clock
) -> dict[str, Family]:
    """Each declared name with its groups, in declared order."""
    kinds: dict[str, str] = {}
    for name in groups:
        _check_new(name, "groups", kinds, clock)
    waiting = {}
    for kind, table in tables.items():
        for name, (key, *others) in names_in_keys(table).items():
            _check_new(name, kind, kinds, clock)
            for other in others:
                if kind == "inputs" or not _has_label(other):
                    raise ModelError(f"{kind}: {name!r} is declared twice, as {key!r} and {other!r}. Keep one.")
            waiting[name] = (key, table[key], f"{kinds[name]}, {checks.shorten(key)!r}")
    order, found = list(waiting), dict[str, Family]()
    while waiting:  # a definition may take its groups from a name that is declared after it
        refusals, known = [], len(found)
        for name, (key, source, place) in list(waiting.items()):
            try:
                found[name] = declared_family(key, source, found, groups, place)
                del waiting[name]
            except ModelError as refusal:
                refusals.append(refusal)
        if len(found) == known:
            raise refusals[0]
    for dim in {dim for family in found.values() for dim in family.dims} & (kinds.keys() - groups.keys()):
        raise ModelError(f"{kinds[dim]}: {dim!r} names a dimension of results. Rename it.")
    return {name: found[name] for name in order}


def _check_new(name: str, kind: str, kinds: dict[str, str], clock: Clock) -> None:
    """Refuses what cannot be a new name, and else enters it in `kinds`."""
    if not re.fullmatch(r"[^\W\d]\w*", name) or not name.isidentifier():
        raise ModelError(
            f"{kind}: {checks.shorten(name)!r} is not a name. Use letters, digits and _, starting with a letter."
        )
    if name in _RESERVED or (clock.start and name == "date"):
        raise ModelError(f"{kind}: {name!r} names time or a dimension of results. Rename it.")
    if name in kinds:
        raise ModelError(f"{kind}: {name!r} is already in {kinds[name]}. Rename one of them.")
    kinds[name] = kind


def _check_sizes(scope: Scope, states: Collection[str], tables: Mapping[str, Mapping[str, Any]]) -> None:
    count = sum(scope.families[name].size for name in states)
    if not 0 < count <= limits.STATES:
        raise ModelError(f"states: a model has 1 to {limits.STATES:,} states, and this has {count:,}.")
    for kind in ("controls", "inputs", "observables"):
        if (count := sum(scope.families[name].size for name in names_in_keys(tables[kind]))) > limits.FLOWS:
            raise ModelError(f"{kind}: they have {count:,} entries, over the limit of {limits.FLOWS:,}. Use fewer.")


def _noise(scope: Scope, noise: Any, states: Collection[str]) -> dict[str, dict[str, Written]] | str:
    if isinstance(noise, str):
        return checks.known(noise, ["demographic", "diffusion"], "noise", "kind")
    processes = checks.table(noise, "noise")
    return {name: sources(scope, table, f"noise {name!r}", states, "state") for name, table in processes.items()}


def _event(scope: Scope, value: Any, place: str, states: Collection[str]) -> EventKeywords:
    event = checks.table(value, place)
    for key in event:
        checks.known(key, ["at", "when", "set"], place, "key")
    if "set" not in event or len(event) != 2:
        raise ModelError(
            f'{place}: needs "set" (new values of states), and either "at" (a time) or "when" (a condition).'
        )
    assignments = sources(scope, event["set"], place, states, "state")
    if "at" in event:
        return EventKeywords(at=source_of(event["at"], place), set=assignments)
    return EventKeywords(when=source_of(event["when"], place), set=assignments)


def _long_names(scope: Scope, value: Any) -> dict[str, str]:
    long_names = {}
    for key, text in checks.table(value, "labels").items():
        name = checks.known(name_of(key), [*scope.families, *scope.groups, "time"], "labels", "name")
        if not isinstance(text, str):
            raise ModelError(f"labels, {name!r}: expected text in quotes, got {checks.shown(text)}.")
        long_names[name] = text
    return long_names
