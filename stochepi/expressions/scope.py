"""`Scope`: the trees of a user's texts, one for each entry that their keys name."""

import functools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.clock import ISO_DATE
from stochepi.expressions.groups import Family, Label, Positions, family_over
from stochepi.expressions.parser import Parser
from stochepi.expressions.subscripts import (
    Binding,
    Index,
    Indices,
    Subscripted,
    merged,
    read_indices,
    split_key,
    subscripted,
)
from stochepi.expressions.templates import Formula, Names, Template
from stochepi.expressions.tokens import Source, Tokens, is_word
from stochepi.expressions.tree import Expr, num

Written = Source | Sequence[Any] | Mapping[str, Any]  # one expression for all entries, nested lists, or SPARSE
SPARSE = "sparse"  # {"sparse": [[label, label, number], ...]} is a matrix with zeros elsewhere
# Without a `start`, 2000-10-10 is a subtraction. With a leading zero in it, it can only be meant as a date.
_PLAINLY_A_DATE = re.compile(r"(?<![\w.])[0-9]{4}-(?:0[1-9]-[0-3][0-9]|1[0-2]-0[1-9])(?![\w.])")


class Scope(Names):
    """The names that expressions may use."""

    def parse(self, source: Source, place: str, statistics: tuple[str, ...] = ()) -> Expr:
        """The tree of a text or number. `statistics` are the functions of a whole path allowed in it."""
        if not isinstance(source, str):
            return num(checks.number(source, place, infinite=True))
        return self.formula(source, place, statistics).bound_by({}).at({})

    def constant(self, source: Source, place: str) -> Expr:
        """The tree of an expression that may use parameters only."""
        return self.fixed(self.parse(source, place), place)

    def fixed(self, tree: Expr, place: str) -> Expr:
        """`tree`, if it uses parameters only."""
        self.forbid(tree, self.moving, place, "only numbers and parameters")
        return tree

    def formula(
        self, source: Source, place: str, statistics: tuple[str, ...] = (), bound: Collection[str] = ()
    ) -> Formula:
        """A text or number that may leave indices open, as those that are `bound` by its key."""
        if not isinstance(source, str):
            return Formula(Template(self, place), self.parse(source, place))
        return Parser(self.tokens(source, place), self, statistics, bound).run()

    def moment(self, source: Source, place: str) -> Formula:
        """The same for a time, which may be a date."""
        is_date = isinstance(source, str) and ISO_DATE.fullmatch(source.strip())
        return self.formula(self.clock.time(source, place) if is_date else source, place)

    def tokens(self, text: str, place: str) -> Tokens:
        """The words and signs of a text."""
        return Tokens(text, place, dates=bool(self.clock.start or _PLAINLY_A_DATE.search(text)))

    def subscripted(
        self, key: str, place: str, among: Collection[str] | None = None, kind: str = "name"
    ) -> Subscripted:
        """The entries that a key such as "beta", "beta[a]" or "beta['40+']" names. Its name must be `among` some."""
        name, indices = split_key(key, place)
        family = self.families[checks.known(name, self.families if among is None else among, place, kind)]
        if len(indices) == len(family.groups):  # in "C[age, age]" the second is an index of its own
            axes = zip(indices, family.groups, family.dims, strict=True)
            indices = tuple(
                Index(dim) if index == Index(group) and dim != group else index for index, group, dim in axes
            )
        return subscripted(family, indices, self.groups, place)

    def entries(self, key: str, place: str, among: Collection[str] | None = None, kind: str = "name") -> list[str]:
        """The same, as the names of the entries."""
        named = self.subscripted(key, place, among, kind)
        found = (named.positions(binding) for binding in self.bindings(named.indices, place))
        return [named.family.entry(positions) for positions in found if positions is not None]

    def define(
        self, key: str, source: Source, place: str, statistics: tuple[str, ...] = ()
    ) -> tuple[Family, dict[str, Expr]]:
        """A new name such as "deaths[a]", and the tree of each of its entries."""
        name, indices = split_key(key, place)
        formula = self.formula(source, place, statistics, [index.name for index in indices])
        family = _family_with(name, indices, formula.indices, self.groups, place)
        over = dict(zip(_own_names(indices, family), family.groups, strict=True))
        trees = map(formula.bound_by(over).at, self.bindings(over, place))
        return family, dict(zip(family.entries, trees, strict=True))


@dataclass(frozen=True)
class Assignment:
    """A line of a table, such as `"S[a]": "N[a] - I[a]"`, which gives each entry that its key names a value."""

    scope: Scope
    target: Subscripted
    value: Formula | Sequence[Any] | Mapping[str, Any]
    own: Indices  # those of the key's indices that run through their groups here
    place: str

    @classmethod
    def of(
        cls, scope: Scope, target: Subscripted, value: Written, place: str, outer: Indices | None = None
    ) -> "Assignment":
        """`outer` are the indices that something around the table binds, as an event's condition may."""
        indices = merged([outer or {}, target.indices], place)
        own = {name: group for name, group in target.indices.items() if name not in (outer or {})}
        if isinstance(value, Sequence | Mapping) and not isinstance(value, str):
            return cls(scope, target, value, own, place)
        return cls(scope, target, scope.formula(value, place, bound=indices).bound_by(indices), own, place)

    def trees(self, outer: Binding | None = None) -> dict[str, Expr]:
        """The tree of each entry, by its name."""
        entry = self.target.family.entry
        return {entry(at): value if isinstance(value, Expr) else num(value) for at, value in self.cells(outer)}

    def cells(self, outer: Binding | None = None, zeros: bool = True) -> Iterator[tuple[Positions, float | Expr]]:
        """The value of each entry. Without `zeros`, those that a matrix makes zero may be left out."""
        value, family = self.value, self.target.family
        if isinstance(value, Mapping):
            for *labels, number in value[SPARSE]:
                yield tuple(family.position(axis, label, self.place) for axis, label in enumerate(labels)), number
            return
        bindings: Iterable[Binding] = (
            self.scope.bindings(self.own, self.place)
            if zeros or not isinstance(value, Formula)
            else value.nonzero(self.own)
        )
        for own in bindings:
            binding = {**outer, **own} if outer else own
            if (positions := self.target.positions(binding)) is not None:
                yield positions, value.at(binding) if isinstance(value, Formula) else self._item(value, binding)

    @functools.cached_property
    def _axes(self) -> list[str]:
        return list(self.target.indices)

    def _item(self, lists: Any, binding: Binding) -> float | Expr:
        for index in self._axes:
            lists = lists[binding[index].position]
        return self.scope.parse(lists, self.place) if isinstance(lists, str) else float(lists)


def declared_family(
    key: str, source: object, families: Mapping[str, Family], groups: Mapping[str, tuple[Label, ...]], place: str
) -> Family:
    """That of a declaration. An index that is no group takes one from where it stands in `source`."""
    name, indices = split_key(key, place)
    seen: dict[str, str] = {}
    if isinstance(source, str) and any(index.name not in groups for index in indices):
        tokens = Tokens(source, place)
        while token := tokens.take():
            if is_word(token) and token in families:
                seen |= {i.name: group for i, group in zip(read_indices(tokens), families[token].groups, strict=False)}
    return _family_with(name, indices, seen, groups, place)


def _family_with(
    name: str, indices: Sequence[Index], seen: Indices, groups: Mapping[str, tuple[Label, ...]], place: str
) -> Family:
    own = []
    for index in indices:
        if not index.name or index.shift:
            raise ModelError(f'{place}: name the groups of {name!r}, as in "{name}[age]", before any single entry.')
        if index.name not in groups and not seen.get(index.name):
            advice = checks.hint(index.name, groups) if groups else f'Add groups={{"{index.name}": [...]}}.'
            raise ModelError(f"{place}: unknown group {checks.shown(index.name)}. {advice}")
        own.append(index.name if index.name in groups else seen[index.name])
    return family_over(name, own, groups)


def _own_names(indices: Sequence[Index], family: Family) -> list[str]:
    """The names of a key's indices, with the second use of a group under its own."""
    names = [index.name for index in indices]
    return [family.dims[axis] if name in names[:axis] else name for axis, name in enumerate(names)]
