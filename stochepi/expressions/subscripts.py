"""Names with indices, such as `S[a + 1]` or `N[a, 'north']`, and the routes of flows between them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.groups import Family, Label, Positions, quoted
from stochepi.expressions.tokens import Tokens, is_word, unquoted

_WHOLE = re.compile(r"[0-9]{1,18}")
_COUNT = re.compile(r"[1-9][0-9]{0,5}")  # as in "2 A"
_ROUTE_FORMS = 'write it as "S -> I: rate", "-> S: rate" or "I ->: rate".'


class Member(NamedTuple):
    """What an index stands for at one moment."""

    position: int
    label: Label


Binding = Mapping[str, Member]
Indices = Mapping[str, str]  # the group of each index, or "" if nothing has told it yet


class Index(NamedTuple):
    """One place between square brackets: an index with a shift, or else a label."""

    name: str = ""
    shift: int = 0
    label: Label = ""


@dataclass(frozen=True)
class Subscripted:
    """Some entries of a declared name."""

    family: Family
    places: tuple[Index | int, ...]  # in each group: an index, or the position of a label

    @property
    def indices(self) -> dict[str, str]:
        """The group of each of its indices."""
        pairs = zip(self.places, self.family.groups, strict=True)
        return {index.name: group for index, group in pairs if isinstance(index, Index)}

    def positions(self, binding: Binding) -> Positions | None:
        """Those of the entry that it means, or None if a shift takes it out of its group."""
        positions = []
        for index, labels in zip(self.places, self.family.labels, strict=True):
            positions.append(index if isinstance(index, int) else binding[index.name].position + index.shift)
            if not 0 <= positions[-1] < len(labels):
                return None
        return tuple(positions)


Route = list[tuple[int, Subscripted]]  # how many a flow adds to each state; below zero for its sources


def read_indices(tokens: Tokens) -> tuple[Index, ...]:
    """The square brackets that follow a name, if any do."""
    indices: list[Index] = []
    while tokens.skip("," if indices else "["):
        indices.append(_read_index(tokens))
    if indices and not tokens.skip("]"):
        tokens.fail(f"expected ']' before {checks.shorten(tokens.next)!r}. Put a label in quotes, as in I['40+'].")
    return tuple(indices)


def split_key(key: str, place: str) -> tuple[str, tuple[Index, ...]]:
    """The name and the indices of a table's key, such as "S[age]"."""
    name, bracket, rest = key.partition("[")
    if not bracket:
        return key, ()
    tokens = Tokens(bracket + rest, place)
    indices = read_indices(tokens)
    tokens.expect("")
    return name.strip(), indices


def subscripted(family: Family, indices: tuple[Index, ...], groups: Iterable[str], place: str) -> Subscripted:
    """A name with these indices, or with none for all its entries. `groups` are the model's."""
    if not indices:
        return Subscripted(family, tuple(map(Index, family.dims)))
    if len(indices) != len(family.groups):
        if not family.groups:
            raise ModelError(
                f'{place}: {family.name!r} has no groups. Drop the index, or declare "{family.name}[group]".'
            )
        raise ModelError(
            f"{place}: {family.name!r} takes one index for each of its groups, {', '.join(family.groups)}, "
            f"and has {len(indices)}."
        )
    places: list[Index | int] = []
    for axis, (index, group) in enumerate(zip(indices, family.groups, strict=True)):
        if index.name != group and index.name in groups:
            raise ModelError(
                f"{place}: {index.name!r} stands where {family.name!r} has the group {group!r}. "
                f"Write {family.name}[{', '.join(family.groups)}]."
            )
        places.append(index if index.name else family.position(axis, index.label, place))
    found = Subscripted(family, tuple(places))
    merged([{index.name: group} for index, group in zip(indices, family.groups, strict=True) if index.name], place)
    return found


def merged(parts: Iterable[Indices], place: str) -> dict[str, str]:
    """The indices of several parts of one expression, each of which must keep to one group."""
    indices: dict[str, str] = {}
    for part in parts:
        for name, group in part.items():
            if group and indices.get(name) not in (None, "", group):
                raise ModelError(
                    f"{place}: the index {name!r} stands for {indices[name]!r} in one place and for {group!r} in "
                    "another. Give each group an index of its own."
                )
            indices[name] = group or indices.get(name, "")
    return indices


def read_route(tokens: Tokens) -> list[tuple[int, str, tuple[Index, ...]]]:
    """The signed count, the name and the indices of each state in "2 A + B[a] -> C"."""
    terms = []
    for sign, ends in ((-1, ("->",)), (1, (":", ")", ""))):
        while tokens.next not in ends:
            count = int(tokens.take()) if _COUNT.fullmatch(tokens.next) else 1
            tokens.skip("*")
            if not is_word(name := tokens.take()):
                tokens.fail(_ROUTE_FORMS)
            terms.append((sign * count, name, read_indices(tokens)))
            if tokens.next not in ends and not (tokens.skip("+") and tokens.next not in ends):
                tokens.fail(_ROUTE_FORMS)
        if sign < 0:
            tokens.take()
    return terms


def change_along(route: Route, binding: Binding) -> dict[str, int]:
    """What one unit of a flow does to each state; nothing, if one of them lies outside its group."""
    change: dict[str, int] = {}
    for count, state in route:
        if (positions := state.positions(binding)) is None:
            return {}
        name = state.family.entry(positions)
        change[name] = change.get(name, 0) + count
    return {name: amount for name, amount in change.items() if amount}


def located(place: str, binding: Binding) -> str:
    """A place in a message, with the labels that its indices stand for."""
    labels = ", ".join(f"{name} = {checks.shorten(quoted(member.label))}" for name, member in binding.items())
    return f"{place} ({labels})" if labels else place


def _read_index(tokens: Tokens) -> Index:
    token = tokens.take()
    if (label := unquoted(token)) is not None:
        return Index(label=label)
    if token == "-" and _WHOLE.fullmatch(tokens.next):
        return Index(label=-int(tokens.take()))
    if _WHOLE.fullmatch(token):
        return Index(label=int(token))
    if not is_word(token):
        tokens.fail(f"unexpected {checks.shorten(token)!r} in square brackets. Write I[a], I[a + 1] or I['40+'].")
    if tokens.next not in ("+", "-"):
        return Index(token)
    sign = 1 if tokens.take() == "+" else -1
    if not _WHOLE.fullmatch(tokens.next):
        tokens.fail(f"an index is shifted by a whole number, as in I[{token} + 1].")
    return Index(token, sign * int(tokens.take()))
