"""What to tell a user about rows that share a time: how to choose among them, and which were totals."""

import json
from collections.abc import Mapping

import numpy as np

from stochepi import checks
from stochepi.data.cells import Labels, written
from stochepi.data.dates import spell
from stochepi.data.layout import Layout, is_value
from stochepi.data.notes import Notes
from stochepi.data.sheet import spread
from stochepi.data.total_rows import LabelsAt, find_totals
from stochepi.data.vocabulary import names_code
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

_JUDGED_ROWS = 1000
_MOST_LISTED = 10  # totals in a note, and warnings about them


def repeated_time(
    layout: Layout, rows: Array, times: Array, by: dict[str, Labels], second: int, others: list[int]
) -> DataError:
    """The error for the row at position `second`, whose slot is taken. It names a column that tells the two apart."""
    sheet, names = layout.sheet, layout.names
    same = np.all([times == times[second], *(labels.codes == labels.codes[second] for labels in by.values())], axis=0)
    cause = f"{sheet.where(rows[second])}: the time {spell(times[second : second + 1])} repeats, on {same.sum()} rows"
    ways = 'repeats="sum", "first" or "last" (--repeats); for a list of cases, repeats="count"'
    one, other = ((sheet.row(row) + [""] * len(names)) for row in (rows[np.argmax(same)], rows[second]))
    differing = [j for j in others if one[j] != other[j] and (names_code(names[j]) or not is_value(one[j]))]
    differing = [j for j in differing if names_code(names[j]) or one[j] != "" or not is_value(other[j])]
    if not differing:
        return DataError(f"{cause}. If a column tells them apart, name it in where= or by=; or give {ways}.")

    def merit(j: int) -> tuple[bool, bool, int]:
        labels = sheet.labels(j, spread(rows, _JUDGED_ROWS))
        recurs = len(labels.cells) < len(labels.codes)
        return recurs, not is_value(one[j]), int(labels.rows_where(lambda cell: cell != "").sum())

    j = max(differing, key=merit)
    return DataError(
        f"{cause} that differ in {names[j]!r}. Pick with {_where({names[j]: written(one[j])})} (--where), keep them "
        f"apart with by={json.dumps([*by, names[j]] if by else names[j], ensure_ascii=False)} (--by), or give {ways}."
    )


def leave_out_totals(
    layout: Layout,
    rows: Array,
    time_codes: Array,
    labels: Mapping[str, LabelsAt],
    measures: dict[str, Array],
    by: Mapping[str, bool],
    summed: bool,
    notes: Notes,
) -> Array:
    """Whether each row stays, with notes on those that are totals. With `summed`, every column will be added up."""
    kept, totals = find_totals(time_codes, labels, measures, by)
    left_out = [total for total in totals if total.left_out]
    for total in left_out[:_MOST_LISTED]:
        words = " and ".join(f"{name} {label!r}" for name, label in total.labels.items())
        notes.note(
            "totals", words or f"the rows like that of {layout.sheet.where(rows[total.row]).rpartition(', ')[2]}"
        )
    if len(left_out) > _MOST_LISTED:
        notes.note("totals", f"and {len(left_out) - _MOST_LISTED:,} more")

    doubtful = [total for total in totals if not total.certain or (summed and total.other_columns)]
    for total in doubtful[:_MOST_LISTED]:
        place, choice = layout.sheet.where(rows[total.row]), _where(total.labels) if total.labels else "where="
        these = "the rows with " + " and ".join(f"{name} {label!r}" for name, label in total.labels.items())
        these = these if total.labels else "this row and those in its place at other times"
        if not total.left_out:
            notes.doubt(
                f"{place}: {these} may be totals of the others, but their numbers do not show it clearly, so they are "
                "kept. If they are totals, name the rows to keep in where= (--where)."
            )
        elif not total.certain:
            notes.doubt(
                f"{place}: {these} are taken as totals of the others and left out, though their numbers leave a doubt. "
                f"To read them, give {choice} (--where)."
            )
        else:
            columns = checks.shorten(", ".join(map(repr, total.other_columns)), checks.LIST_WIDTH)
            notes.doubt(
                f"{place}: {these} are totals of the others, but not in {columns}. The sum of a rate or an average "
                f"means nothing. For the file's own value, give {choice} (--where)."
            )
    return kept


def _where(labels: dict[str, str]) -> str:
    return f"where={json.dumps(labels, ensure_ascii=False)}"
