"""CSV and its kin: finding where each cell lies in the text.

pandas would give numbers or strings. The reader needs what is between: how each number was spelled, since "01" is a
code and "1.234" is in doubt, and the line of every cell. So the text is kept, with the position of each cell's end.
"""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.data.cells import Cell, Labels
from stochepi.data.digits import numbers_in, without_hours
from stochepi.data.numbers import Readings
from stochepi.data.pieces import ROWS_AT_ONCE, on_threads, pieces_of
from stochepi.data.sheet import Sheet, refuse_large, spread
from stochepi.data.spans import Spans, unquoted
from stochepi.errors import DataError
from stochepi.io.text import Text
from stochepi.numerics.arrays import Array

_SAMPLED_BYTES, _SAMPLED_LINES = 500_000, 200  # enough to get past titles and notes, and quick on any file
_NEARLY_AS_REGULAR = 0.8  # a likelier delimiter wins with this share of the lines, since titles may lack it
_POSITION = np.int32
_BLOCK_BYTES = 2**19  # the work on so many stays in the processor's cache
_NEIGHBOURS = 16  # columns, which share a line or two of the processor's cache
_MOST_SPACES = 100  # before an opening quotation mark
_JUDGED_BYTES = 1000  # of a cell that runs over several lines
_NEWLINE, _QUOTE, _SPACE = b'\n" '
_JSON_COMMENTS = re.compile(rb"(?:# *\{[^\n]*\n)*")  # their quotation marks are not those of cells


@dataclass(frozen=True)
class _Block:
    """What was found in some lines."""

    separators: Array
    line_ends: Array  # which of the separators they are
    broken_lines: Array
    ends_inside: bool


class TextSheet(Sheet):
    """A text whose cells are parted by a delimiter, and may be in quotes."""

    def __init__(self, text: Text, place: str) -> None:
        self.place, self.encoding, self.content = place, text.encoding, text.utf8
        if len(self.content) > limits.DATA_BYTES:  # as it may be once it is recoded
            raise DataError(f"{place}: larger than the limit of {limits.DATA_BYTES / 1e6:,g} MB. Keep only a part.")
        comments = _JSON_COMMENTS.match(self.content)
        start = comments.end() if comments else 0
        self.delimiter = _delimiter(self.content[start : start + _SAMPLED_BYTES].decode(errors="ignore"))
        # Cell k lies between separators k and k + 1, and row r begins with cell firsts[r].
        self.separators, self.firsts, broken_lines = self._scan(start)
        self.lengths = np.diff(self.firsts)
        refuse_large(0, int(self.lengths.max(initial=0)), place)
        self._refuse_open_quotes(broken_lines)
        self.doubts = tuple(doubt for doubt in (text.doubt and f"{place}: {text.doubt}", self._cut_off()) if doubt)

    def row(self, row: int) -> list[Cell]:
        edges = self.separators[self.firsts[row] : self.firsts[row + 1] + 1].tolist()
        return [unquoted(self.content[before + 1 : end]) for before, end in itertools.pairwise(edges)]

    def labels(self, column: int, rows: Array) -> Labels:
        return _joined(on_threads(lambda piece: self._spans(column, rows[piece]).different(), pieces_of(len(rows))))

    def days(self, column: int, rows: Array) -> tuple[Labels, Array]:
        seconds = np.empty(len(rows), np.int32)

        def days_of(piece: slice) -> tuple[Array, list[bytes]]:
            days, seconds[piece] = without_hours(self._spans(column, rows[piece]))
            return days.different()

        if not any(":" in str(cell) for cell in self.labels(column, spread(rows, _SAMPLED_LINES)).cells):
            return super().days(column, rows)
        return _joined(on_threads(days_of, pieces_of(len(rows)))), seconds

    def numbers(self, column: int, rows: Array) -> Readings:
        parts = on_threads(lambda piece: numbers_in(self._spans(column, rows[piece])), pieces_of(len(rows)))
        return Readings.joined(list(parts))

    def numbers_across(self, columns: list[int], rows: Array) -> Iterator[Readings]:
        """Neighbours are read together, since fetching a far part of the text costs more than reading a cell."""

        def some_columns(first: int) -> list[Readings]:
            some = np.array(columns[first : first + _NEIGHBOURS])
            pieces = pieces_of(len(rows), ROWS_AT_ONCE // len(some))
            result = Readings.joined([numbers_in(self._spans(some, rows[piece, None])) for piece in pieces])
            return [result.changed(np.copy, slice(k, None, len(some))) for k in range(len(some))]

        return itertools.chain.from_iterable(on_threads(some_columns, range(0, len(columns), _NEIGHBOURS)))

    def where(self, row: int) -> str:
        return self._line_at(int(self.separators[self.firsts[row]]) + 1)

    def _line_at(self, position: int) -> str:
        return f"{self.place}, line {self.content.count(_NEWLINE, 0, position) + 1}"

    def _spans(self, column: int | Array, rows: Array) -> Spans:
        """Where some cells of a column lie; or those of several columns, row after row."""
        present = self.lengths.take(rows) > column
        cells = (self.firsts.take(rows) + column * present).ravel()
        starts = self.separators.take(cells) + 1
        return Spans(self.content, starts, (self.separators[1:].take(cells) - starts) * present.ravel())

    def _scan(self, start: int) -> tuple[Array, Array, Array]:
        """The separators, the first cell of each row, and the line ends that stand inside quotes."""
        content, edges = self.content, [start]
        while edges[-1] < len(content):
            edges.append(content.find(_NEWLINE, edges[-1] + _BLOCK_BYTES) + 1 or len(content))
        stretches = list(itertools.pairwise(edges))
        separators = np.empty(len(content) + 2, _POSITION)  # the system gives memory only to the part that is filled
        separators[0], count, inside = start - 1, 1, False
        firsts, broken_lines = [np.zeros(1, int)], [np.zeros(0, int)]
        for stretch, block in zip(stretches, on_threads(self._scan_block, stretches), strict=True):
            if inside:  # seldom, so each block is first scanned as if it began outside quotes
                block = self._scan_block(stretch, inside=True)
            separators[count : count + len(block.separators)] = block.separators
            firsts.append(count + block.line_ends)
            broken_lines.append(block.broken_lines)
            count, inside = count + len(block.separators), block.ends_inside
            refuse_large(count, 0, self.place)
        if inside or not content.endswith(b"\n"):
            separators[count] = len(content)
            firsts.append(np.array([count]))
            count += 1
        return separators[:count], np.concatenate(firsts), np.concatenate(broken_lines)

    def _scan_block(self, stretch: tuple[int, int], inside: bool = False) -> _Block:
        (start, stop), delimiter = stretch, ord(self.delimiter)
        signs = np.frombuffer(self.content, np.uint8, stop - start, start)
        is_mark = signs == delimiter
        is_mark |= signs == _NEWLINE
        marks = np.flatnonzero(is_mark)
        is_line_end, broken_lines = signs.take(marks) == _NEWLINE, marks[:0]
        if inside or self.content.find(_QUOTE, start, stop) >= 0:
            quoted, inside = _in_quotes(signs, marks, delimiter, inside)
            broken_lines, marks, is_line_end = marks[quoted & is_line_end], marks[~quoted], is_line_end[~quoted]
        separators = marks.astype(_POSITION) + _POSITION(start)
        return _Block(separators, np.flatnonzero(is_line_end), start + broken_lines, inside)

    def _refuse_open_quotes(self, broken_lines: Array) -> None:
        """A quote that is not closed takes the lines after it for one cell, up to the next quote or the file's end."""
        if not len(broken_lines):
            return
        delimiter, usual_length = self.delimiter.encode(), np.median(self.lengths)
        data_line = re.compile(rb"\d" + re.escape(delimiter) + rb".*\d\s*$")
        cells = np.unique(np.searchsorted(self.separators, broken_lines.astype(self.separators.dtype))) - 1
        for start, end in zip((self.separators[cells] + 1).tolist(), self.separators[cells + 1].tolist(), strict=True):
            cell = self.content[start:end]
            later_lines = [line.rstrip(b'"\r') for line in cell[:_JUDGED_BYTES].split(b"\n")[1:]]
            if cell.rstrip().endswith(b'"'):  # it may be a note of several lines, with a few commas of its own
                swallowed = cell.count(delimiter) >= usual_length - 1 and any(map(data_line.search, later_lines))
            else:
                swallowed = any(re.search(rb"\d", line) for line in later_lines)
            if swallowed:
                raise DataError(f"{self._line_at(start)}: a quotation mark is not closed. Close or remove it.")

    def _cut_off(self) -> str:
        """Words for a warning, if the file stops in the middle of a row of data."""
        lengths, last = self.lengths, len(self.lengths) - 1
        if last < 2 or self.content.endswith(b"\n") or not lengths[last] < lengths[last - 1] == lengths[last - 2]:
            return ""
        # A row of data begins as the one before it does, but for its digits; a footnote does not.
        before, stump = (re.sub(r"\d", "0", str(self.row(k)[0])) for k in (last - 1, last))
        if not (stump and before.startswith(stump)) or (lengths[:last] == lengths[last]).sum() > last / 10:
            return ""
        return f"{self.where(last)}: the file stops in the middle of this row. Check that the download finished."


def _joined(pieces: Iterable[tuple[Array, list[bytes]]]) -> Labels:
    """The labels of a column, from the codes and different texts of its pieces."""
    numbered: dict[bytes, int] = {}
    codes = [
        np.array([numbered.setdefault(raw, len(numbered)) for raw in texts], int).take(own) for own, texts in pieces
    ]
    return Labels(np.concatenate(codes), [unquoted(raw) for raw in numbered])


def _in_quotes(block: Array, marks: Array, delimiter: int, inside: bool) -> tuple[Array, bool]:
    """Whether each of some positions is inside quotes, and whether the block's end is.

    A pair of quotation marks changes nothing. A single one at the start of a cell opens quotes, or closes them if they
    are open. Anywhere else it leaves them closed: it either closes them, or is a plain character, as in 5" or O"Neil.
    """
    single = np.flatnonzero(block == _QUOTE)
    if (np.diff(single) == 1).any():
        runs = np.flatnonzero(np.diff(single, prepend=-2) > 1)
        single = single[runs[np.diff(runs, append=len(single)) & 1 == 1]]
    before = single - 1
    spaced = np.flatnonzero(block.take(before) == _SPACE)
    for _ in range(_MOST_SPACES):
        spaced = spaced[(before[spaced] >= 0) & (block[before[spaced]] == _SPACE)]
        if not len(spaced):
            break
        before[spaced] -= 1
    signs_before = block.take(before)
    at_start = (before < 0) | (signs_before == delimiter) | (signs_before == _NEWLINE)
    if at_start[int(inside) :: 2].all():  # as is usual, they open and close in turns
        return np.searchsorted(single, marks) & 1 != inside, bool(len(single) & 1) != inside
    switches = np.cumsum(at_start, dtype=np.int32) + inside
    since_closed = switches - np.maximum.accumulate(switches * ~at_start)
    is_open = np.append(inside, since_closed & 1 == 1)
    return is_open.take(np.searchsorted(single, marks)), bool(is_open[-1])


def _delimiter(text: str) -> str:
    """The mark that cuts most lines into the same number of cells. A comma may be a decimal one, so it is last."""
    if declared := re.match(r'"?sep=([\t !#-~])"?[,;\t]*\r?\n', text):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "", line) for line in text.split("\n")[:_SAMPLED_LINES] if line.strip()]

    def regular(mark: str) -> int:
        counts = collections.Counter(line.count(mark) for line in lines if mark in line)
        return max(counts.values(), default=0)

    most = max(map(regular, "\t;|,"))
    return next(mark for mark in "\t;|," if regular(mark) >= _NEARLY_AS_REGULAR * most) if most else ","
