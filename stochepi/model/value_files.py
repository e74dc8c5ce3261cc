"""The values of a grouped parameter or state, from a file that a scenario names.

A file holds one of: a column of labels and columns of numbers, of which `column` picks one; a matrix, with labels
above it and to its left or with none; or a column of labels for each of several groups, beside the numbers.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi import checks, limits
from stochepi.data.cells import Cell, find, folded, quoted, written
from stochepi.data.numbers import MARKS, readings
from stochepi.data.sheet import Sheet
from stochepi.data.sources import read_sheets
from stochepi.errors import DataError, ModelError

_KEYS = ("file", "column", "sheet", "decimal", "encoding")
Row = tuple[int, list[Cell]]  # with its number in the sheet
Labels = list[list[str]]  # of each group, as text


def read_values(source: Mapping[str, Any], labels: Labels, place: str) -> list[Any]:
    """The numbers of `{"file": ..., "column": ...}` as nested lists, in the order of the groups' `labels`."""
    for key in source:
        checks.known(key, _KEYS, place, "key")
    path, column, decimal = source["file"], source.get("column"), source.get("decimal")
    if decimal is not None:
        checks.known(decimal, MARKS, f"{place}: decimal", "choice")
    if not isinstance(source.get("encoding", ""), str):
        raise ModelError(f'{place}: encoding: expected a name such as "cp1250".')
    try:
        sheet, *others = read_sheets(path, source.get("sheet"), source.get("encoding"))
        if others:
            raise DataError(f"{path}: it has several sheets. Choose one with sheet =.")
        rows = _table(sheet)
        cells = _long(sheet, rows, labels, column) if column or len(labels) != 2 else _matrix(sheet, rows, labels)
        values = _numbers(sheet, cells, decimal)
    except DataError as error:
        raise DataError(f"{place}: {error}") from None
    return list(np.reshape(values, [len(own) for own in labels]).tolist())


def _table(sheet: Sheet) -> list[Row]:
    """The rows of the table, without empty rows and columns, or titles and notes of one cell."""
    if sheet.lengths.sum() > limits.INPUT_NUMBERS:
        raise DataError(f"{sheet.place}: over the limit of {limits.INPUT_NUMBERS:,} cells. Keep only what you need.")
    rows = [(k, sheet.row(k)) for k in range(len(sheet.lengths))]
    filled = [sum(cell != "" for cell in cells) for _, cells in rows]
    wide = [k for k, count in enumerate(filled) if count >= min(max(filled), 2) and count]
    if not wide:
        raise DataError(f"{sheet.place}: it has no rows of data. Check that the export finished.")
    rows = [row for row in rows[wide[0] : wide[-1] + 1] if filled[row[0]]]
    rows[1:] = [row for row in rows[1:] if any(map(readings, row[1])) or row[1][0] != ""]  # without one of units
    used = sorted({j for _, cells in rows for j, cell in enumerate(cells) if cell != ""})
    return [(k, [cells[j] if j < len(cells) else "" for j in used]) for k, cells in rows]


def _matrix(sheet: Sheet, rows: list[Row], labels: Labels) -> list[tuple[int, Cell]]:
    """The cells of a matrix, row by row."""
    height, width = map(len, labels)
    above, left = len(rows) - height, len(rows[0][1]) - width
    if above not in (0, 1) or left not in (0, 1):
        raise DataError(
            f"{sheet.place}: expected a matrix of {height} by {width}, with or without labels, and got "
            f"{len(rows)} rows of {len(rows[0][1])} cells. If the numbers are in one column, name it with column =."
        )
    columns = list(range(width))
    if above:
        k, header = rows[0]
        # R writes no cell above the rows' labels.
        header = header[:-1] if left and header[-1] == "" else header[left:]
        columns = _positions([(k, (cell,)) for cell in header], labels[1:], sheet)
    body = rows[above:]
    order = _positions([(k, (cells[0],)) for k, cells in body], labels[:1], sheet) if left else range(height)
    if above and not left and labels[0] == labels[1]:
        order = columns
    if left and not above and labels[0] == labels[1]:
        columns = list(order)
    return [(body[i][0], body[i][1][left + j]) for i in order for j in columns]


def _long(sheet: Sheet, rows: list[Row], labels: Labels, column: str | None) -> list[tuple[int, Cell]]:
    """The cells of a column, in the order of the entries. The first columns of labels say which each is."""
    (_, header), *body = rows
    names, count = [written(cell) for cell in header], len(labels)
    if column is None and len(names) != count + 1:
        raise DataError(
            f"{sheet.place}: expected {count} column{'s' * (count > 1)} of labels and one of numbers, and got "
            f"{len(names)} in all. Name that of the numbers with column =."
        )
    chosen = count if column is None else names.index(find(column, names, f"{sheet.place}: column"))
    if column is None and all(name in own for name, own in zip(names, labels, strict=False)):
        body = rows  # there is no header
    others, keys = [j for j in range(len(names)) if j != chosen], []
    if len(others) < count:
        raise DataError(f"{sheet.place}: it has no column of labels for each group. Add them beside the numbers.")
    for own in labels:
        keys.append(max(others, key=lambda j: len(set(map(folded, own)) & {folded(cells[j]) for _, cells in body})))
        others.remove(keys[-1])
    order = _positions([(k, tuple(cells[j] for j in keys)) for k, cells in body], labels, sheet)
    return [(body[i][0], body[i][1][chosen]) for i in order]


def _positions(found: list[tuple[int, tuple[Cell, ...]]], labels: Labels, sheet: Sheet) -> list[int]:
    """Where each entry of some groups is among the cells that were `found`, each with its row."""
    numbered = [_numbered(own) for own in labels]
    positions = np.full([len(own) for own in labels], -1)
    for position, (row, cells) in enumerate(found):
        entry = tuple(
            own.get(written(cell), own.get(folded(cell), -1)) for cell, own in zip(cells, numbered, strict=True)
        )
        if -1 in entry:
            cell, own = cells[entry.index(-1)], labels[entry.index(-1)]
            raise DataError(f"{sheet.where(row)}: unknown label {quoted(cell)}. {checks.hint(written(cell), own)}")
        if positions[entry] >= 0:
            raise DataError(f"{sheet.where(row)}: {', '.join(map(quoted, cells))} is given twice. Give each once.")
        positions[entry] = position
    for absent in np.argwhere(positions < 0)[:1]:
        missing = ", ".join(repr(own[k]) for own, k in zip(labels, absent, strict=True))
        raise DataError(f"{sheet.place}: nothing is given for {missing}. Give every label.")
    return list(positions.ravel().tolist())


def _numbered(labels: list[str]) -> dict[str, int]:
    """The position of each label, and of its spelling in any letter case if that tells them all apart."""
    loose = {folded(label): k for k, label in enumerate(labels)}
    return (loose if len(loose) == len(labels) else {}) | {label: k for k, label in enumerate(labels)}


def _numbers(sheet: Sheet, cells: list[tuple[int, Cell]], decimal: str | None) -> list[float]:
    """Under the one decimal mark with which they all make sense."""
    found, marks = [readings(cell) for _, cell in cells], {decimal} if decimal else set(MARKS)
    for (row, cell), values in zip(cells, found, strict=True):
        marks &= values.keys()
        if not marks:
            advice = "Write all the numbers one way." if values else "Give every entry a number."
            raise DataError(f"{sheet.where(row)}: {quoted(cell)} is not a number like the others. {advice}")
    mark = max(marks)
    for (row, cell), values in zip(cells, found, strict=True):
        # Between commas, a point is the decimal mark.
        if len(marks) > 1 and values["."] != values[","] and not (sheet.delimiter == "," and "." in str(cell)):
            raise DataError(f'{sheet.where(row)}: {quoted(cell)} can be read two ways. Give decimal = "." or ",".')
    return [values[mark] for values in found]
