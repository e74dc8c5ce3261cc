"""The names that stand for data in `observe`: "cases", "cases[a]", "cases['40+']" and "sum(cases)"."""

import re
from dataclasses import dataclass

import xarray as xr

from stochepi.data.by_label import at_label, groups_in
from stochepi.data.cells import folded
from stochepi.data.counts import labelled_column
from stochepi.errors import DataError
from stochepi.expressions.groups import Label, quoted
from stochepi.expressions.tokens import unquoted

_PART = r"""[^\W\d]\w*|-?[0-9]{1,18}|'(?:[^']|'')*'|"[^"]*\""""  # an index, or a label
# A name in backticks is matched only to be passed over. With a space before it, as in "Cases [n]", a bracket is part
# of a column's name.
_SUBSCRIPT = re.compile(rf"`[^`]*`|(?<=[\w`)])\[\s*((?:{_PART})(?:\s*,\s*(?:{_PART}))*)\s*\]")
_SUM = re.compile(r"\s*sum\(((?:`[^`]*`|[^()`])*)\)\s*")


@dataclass(frozen=True)
class Subscripted:
    """A column or an expression of columns, and which of its groups are meant."""

    key: str  # as it was written
    source: str  # without its subscripts
    indices: tuple[str, ...] = ()
    labels: tuple[Label, ...] = ()  # each is picked from the dimension that has it
    summed: bool = False  # over all of its groups

    @property
    def name(self) -> str:
        """What results call it. They have a dimension for each index."""
        if not self.indices:
            return self.key
        return self.source + (f"[{', '.join(map(quoted, self.labels))}]" if self.labels else "")

    def among(self, series: xr.Dataset) -> "Subscripted":
        """This, unless a column has the whole key as its name."""
        is_column = not self.indices and folded(self.key) in map(folded, series)
        return Subscripted(self.key, self.key) if is_column else self

    def column(self, series: xr.Dataset, place: str) -> xr.DataArray:
        """Its values, over time and the groups that are left."""
        return self.picked(labelled_column(series, self.source, place, {}), place)

    def picked(self, column: xr.DataArray, place: str) -> xr.DataArray:
        """A column at its labels, and summed if that is asked for."""
        for label in self.labels:
            column = at_label(column, label, place)
        return column.sum(groups_in(column), skipna=False) if self.summed else column


def subscripted(key: str, place: str) -> Subscripted:
    """The meaning of a key. In an expression of columns, all subscripts are the same."""
    total = _SUM.fullmatch(key)
    text = total[1] if total else key
    found = {tuple(re.findall(_PART, match[1])) for match in _SUBSCRIPT.finditer(text) if match[1]}
    if len(found) > 1:
        raise DataError(
            f"{place}: its columns have different subscripts. Make one column of them first, with derive()."
        )
    parts = found.pop() if found else ()
    indices = tuple(part for part in parts if part.isidentifier())
    labels = tuple(_label(part) for part in parts if part not in indices)
    source = _SUBSCRIPT.sub(lambda match: "" if match[1] else match[0], text).strip()
    return Subscripted(key, source, () if total else indices, labels, summed=bool(total))


def _label(part: str) -> Label:
    text = unquoted(part)
    return int(part) if text is None else text
