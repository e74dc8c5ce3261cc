"""What a flow diagram shows, read from a model as it is written: so a name with groups is one box."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from stochepi import checks
from stochepi.expressions.scope import Written
from stochepi.expressions.subscripts import Index, read_route
from stochepi.expressions.tokens import Tokens, mentioned
from stochepi.model.model import Model, equations_of
from stochepi.model.model_keywords import name_of

_ROUTE_AND_RATE = re.compile(r"""((?:'[^']*'|"[^"]*"|[^'":])*):(.*)""", re.S)  # a label may hold a colon
_ARROW = re.compile(r"""('[^']*'|"[^"]*")|->""")
_LIST_LETTERS = 30  # of a list of values, one to a label
_LABELS_SHOWN = 6  # of a group, in the notes


@dataclass(frozen=True)
class Compartment:
    """A state, with all its groups."""

    name: str
    lines: tuple[str, ...]  # below the name: its long name and its groups
    also: str  # what changes it besides flows
    has_flows: bool
    controlled: bool  # whether a control acts in its drift, noise or events


@dataclass(frozen=True)
class Transfer:
    """A flow. A name among both the sources and the targets has people moving between its groups."""

    sources: tuple[str, ...]
    targets: tuple[str, ...]
    route: str  # as written, if it says more than an arrow does
    rate: str
    controlled: bool


@dataclass(frozen=True)
class Note:
    """A line below the diagram."""

    text: str
    controlled: bool


@dataclass(frozen=True)
class FlowGraph:
    """All that the diagram of a model shows."""

    compartments: tuple[Compartment, ...]
    transfers: tuple[Transfer, ...]
    notes: tuple[Note, ...]


def flow_graph(model: Model) -> FlowGraph:
    """The compartments, flows and notes of a model."""
    written = model.to_dict()
    controlled = _controlled_names(model)
    transfers = tuple(_transfer(text, controlled) for text in model.flows)
    moved = {name for transfer in transfers for name in transfer.sources + transfer.targets}
    changes: dict[str, list[Mapping[str, Written]]] = {
        "drift": [written.get("drift", {})],
        "noise": [] if isinstance(model.noise, str) else list(written.get("noise", {}).values()),
        "events": [event["set"] for event in written.get("events", [])],
    }
    compartments = []
    for name in dict.fromkeys(map(name_of, written["states"])):
        terms = {
            kind: [source for table in tables for key, source in table.items() if name_of(key) == name]
            for kind, tables in changes.items()
        }
        groups = [f"by {group} ({len(model.groups[group]):,})" for group in equations_of(model).families[name].groups]
        lines = ([model.labels[name]] if name in model.labels else []) + groups
        also = ", ".join(kind for kind in terms if terms[kind])
        acted_on = bool(_words(source for sources in terms.values() for source in sources) & controlled)
        compartments.append(Compartment(name, tuple(lines), also, name in moved, acted_on))
    return FlowGraph(tuple(compartments), transfers, tuple(_notes(model, controlled)))


def _words(sources: Iterable[Written]) -> set[str]:
    """The names that some expressions mention, or lists of them."""
    words = set[str]()
    for source in sources:
        if isinstance(source, str | list | tuple):
            words |= mentioned(source) if isinstance(source, str) else _words(source)
    return words


def _brief(source: Written) -> str:
    return source if isinstance(source, str) else checks.shorten(source, _LIST_LETTERS)


def _controlled_names(model: Model) -> set[str]:
    """The controls, and the observables that depend on them."""
    names = set(map(name_of, model.controls))
    while more := {name_of(key) for key, source in model.observables.items() if _words([source]) & names} - names:
        names |= more
    return names


def _transfer(text: str, controlled: set[str]) -> Transfer:
    parts = _ROUTE_AND_RATE.fullmatch(text)
    assert parts, "the model has been parsed"
    route, rate = _ARROW.sub(lambda found: found[1] or "→", parts[1]).strip(), parts[2].strip()
    terms = read_route(Tokens(route, "flow"))
    change: dict[tuple[str, tuple[Index, ...]], int] = {}
    for count, name, indices in terms:
        change[name, indices] = change.get((name, indices), 0) + count
    sources = tuple(dict.fromkeys(name for (name, _), amount in change.items() if amount < 0))
    targets = tuple(dict.fromkeys(name for (name, _), amount in change.items() if amount > 0))
    # An arrow alone says that one person goes from a state to the same group of another, in every group.
    subscripts = {indices for _, _, indices in terms if indices}
    every_group = len(subscripts) <= 1 and all(index.name and not index.shift for one in subscripts for index in one)
    one_each = sum(abs(count) for count, _, _ in terms) == len({*sources, *targets})
    return Transfer(
        sources, targets, "" if every_group and one_each else route, rate, bool(_words([rate]) & controlled)
    )


def _notes(model: Model, controlled: set[str]) -> list[Note]:
    """What no arrow can show: groups, controls, the observables that the rest mention, drift, noise and events."""
    written, notes = model.to_dict(), []
    used = _words(model.flows)

    def note(words: str, sources: Iterable[Written]) -> None:
        used.update(names := _words(sources))
        notes.append(Note(words, bool(names & controlled)))

    def called(name: str) -> str:
        return f"{name} ({model.labels[name_of(name)]})" if name_of(name) in model.labels else name

    for group, labels in model.groups.items():
        shown = labels if len(labels) <= _LABELS_SHOWN else [*labels[: _LABELS_SHOWN - 2], "…", labels[-1]]
        note(f"{called(group)}: {', '.join(map(str, shown))}", [])
    for key, bounds in written.get("controls", {}).items():
        note(f"control {called(key)}, from {_brief(bounds[0])} to {_brief(bounds[1])}", [key, *bounds])
    for key, source in written.get("drift", {}).items():
        note(f"drift of {key}: {_brief(source)}", [source])
    for process, terms in {} if isinstance(model.noise, str) else written.get("noise", {}).items():
        note(
            f"noise {process}: " + "; ".join(f"{_brief(source)} in {key}" for key, source in terms.items()),
            terms.values(),
        )
    for event in written.get("events", []):
        word = "when" if "when" in event else "at"
        changes = "; ".join(f"{key} = {_brief(source)}" for key, source in event["set"].items())
        note(f"{word} {event[word]}: {changes}", [event[word], *event["set"].values()])
    waiting = dict(written.get("observables", {}))
    while key := next((key for key in waiting if name_of(key) in used), None):
        source = waiting.pop(key)
        note(f"{key} = {_brief(source)}", [source])
    return notes
