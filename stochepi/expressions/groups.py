"""Groups such as ages or towns, and the names that have an entry for each of their labels."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.frozen import FrozenDict

Label = str | int
Positions = tuple[int, ...]  # of one entry, in each group of its name


@dataclass(frozen=True)
class Family:
    """A declared name, and the groups that it runs over. A plain name has none, and is its own one entry.

    Engines know only the entries, each under the name by which an expression reads it, such as `S['40+']`.
    """

    name: str
    groups: tuple[str, ...] = ()
    labels: tuple[tuple[Label, ...], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each group."""
        return tuple(map(len, self.labels))

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @functools.cached_property
    def dims(self) -> tuple[str, ...]:
        """The groups as dimensions of results. The second use of "age" is "age_2"."""
        uses = [self.groups[: k + 1].count(group) for k, group in enumerate(self.groups)]
        return tuple(group if use == 1 else f"{group}_{use}" for group, use in zip(self.groups, uses, strict=True))

    @property
    def coords(self) -> dict[str, list[Label]]:
        """The labels of each dimension."""
        return {dim: list(labels) for dim, labels in zip(self.dims, self.labels, strict=True)}

    @functools.cached_property
    def entries(self) -> tuple[str, ...]:
        """The name of each entry, with the last group running fastest."""
        return tuple(map(self.entry, itertools.product(*map(range, self.shape))))

    def entry(self, positions: Positions) -> str:
        """The name of one entry."""
        if not self.groups:
            return self.name
        return f"{self.name}[{', '.join(quoted(labels[k]) for labels, k in zip(self.labels, positions, strict=True))}]"

    def position(self, axis: int, label: object, place: str) -> int:
        """Where a label is in one of the groups. The number 5 and the text "5" are one label."""
        position = self._positions[axis].get(_as_text(label))
        if position is None:
            hint = checks.hint(_as_text(label), self._positions[axis])
            raise ModelError(f"{place}: {checks.shown(label)} is no label of {self.groups[axis]!r}. {hint}")
        return position

    def order_of(self, axis: int, found: Iterable[object], place: str) -> list[int]:
        """Where each label of a group is among those `found`, which must be the same ones in any order."""
        group, labels, order = self.groups[axis], self.labels[axis], {}
        for k, label in enumerate(found):
            if (position := self.position(axis, label, place)) in order:
                raise ModelError(f"{place}: {group} = {labels[position]!r} is given twice. Give each label once.")
            order[position] = k
        for position, label in enumerate(labels):
            if position not in order:
                raise ModelError(f"{place}: nothing is given for {group} = {label!r}. Give every label.")
        return [order[position] for position in range(len(labels))]

    def along(self, axes: Sequence[int]) -> "Family":
        """The same name over only some of its groups."""
        return Family(self.name, tuple(self.groups[k] for k in axes), tuple(self.labels[k] for k in axes))

    @functools.cached_property
    def _positions(self) -> tuple[Mapping[str, int], ...]:
        return tuple(FrozenDict({str(label): k for k, label in enumerate(labels)}) for labels in self.labels)


def family_over(name: str, own: Sequence[str], groups: Mapping[str, tuple[Label, ...]]) -> Family:
    """A name over some of a model's groups."""
    return Family(name, tuple(own), tuple(groups[group] for group in own))


def quoted(label: Label) -> str:
    """A label as an expression spells it. A quote inside it is doubled."""
    return "'" + label.replace("'", "''") + "'" if isinstance(label, str) else str(label)


def _as_text(label: object) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
