"""CSV and its kin: finding where each cell lies in the text.

pandas would give numbers or strings. The reader needs what is between: how each number was spelled, since "01" is a
code and "1.234" is in doubt, and the line of every cell. So the text is kept, with the position of each cell's end.
"""

import collections
import itertools
import re

import numpy as np

from stochepi.data.cells import Cell, Labels
from stochepi.data.numbers import Readings
from stochepi.data.sheet import Sheet, refuse_large
from stochepi.data.spans import Spans, unquoted
from stochepi.errors import DataError
from stochepi.io.text import Text
from stochepi.numerics.arrays import Array

_SAMPLED_BYTES, _SAMPLED_LINES = 500_000, 200  # enough to get past titles and notes, and quick on any file
_NEARLY_AS_REGULAR = 0.8  # a likelier delimiter wins with this share of the lines, since titles may lack it
_BLOCK_BYTES = 2**18  # the work on so many stays in the processor's cache
_MOST_SPACES = 100  # before an opening quotation mark
_JUDGED_BYTES = 1000  # of a cell that runs over several lines
_NEWLINE, _QUOTE, _SPACE = b'\n" '
_JSON_COMMENTS = re.compile(rb"(?:# *\{[^\n]*\n)*")  # their quotation marks are not those of cells


class TextSheet(Sheet):
    """A text whose cells are parted by a delimiter, and may be in quotes."""

    def __init__(self, text: Text, place: str) -> None:
        self.place, self.encoding, self.content = place, text.encoding, text.utf8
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
        return self._spans(column, rows).labels()

    def numbers(self, column: int, rows: Array) -> Readings:
        return self._spans(column, rows).numbers()

    def where(self, row: int) -> str:
        return self._line_at(int(self.separators[self.firsts[row]]) + 1)

    def _line_at(self, position: int) -> str:
        return f"{self.place}, line {self.content.count(_NEWLINE, 0, position) + 1}"

    def _spans(self, column: int, rows: Array) -> Spans:
        present = self.lengths[rows] > column
        cells = self.firsts[rows] + column * present
        starts = self.separators[cells] + 1
        return Spans(self.content, starts, (self.separators[cells + 1] - starts) * present)

    def _scan(self, start: int) -> tuple[Array, Array, Array]:
        """The separators, the first cell of each row, and the line ends that stand inside quotes."""
        content, delimiter = self.content, ord(self.delimiter)
        most = content.count(delimiter) + content.count(_NEWLINE) + 2
        refuse_large(most, 0, self.place)
        separators = np.empty(most, np.int32 if len(content) < 2**31 - 1 else np.int64)
        separators[0], count, inside = start - 1, 1, False
        firsts, broken_lines = [np.zeros(1, np.int64)], [np.zeros(0, np.int64)]
        while start < len(content):
            stop = content.find(_NEWLINE, start + _BLOCK_BYTES) + 1 or len(content)
            block = np.frombuffer(content, np.uint8, stop - start, start)
            marks = np.flatnonzero((block == delimiter) | (block == _NEWLINE))
            if inside or content.find(_QUOTE, start, stop) >= 0:
                quoted, inside = _in_quotes(block, marks, delimiter, inside)
                broken_lines.append(start + marks[quoted][block[marks[quoted]] == _NEWLINE])
                marks = marks[~quoted]
            separators[count : count + len(marks)] = start + marks
            firsts.append(count + np.flatnonzero(block[marks] == _NEWLINE))
            start, count = stop, count + len(marks)
        if inside or not content.endswith(b"\n"):
            separators[count] = len(content)
            firsts.append(np.array([count]))
            count += 1
        return separators[:count], np.concatenate(firsts), np.concatenate(broken_lines)

    def _refuse_open_quotes(self, broken_lines: Array) -> None:
        """A quote that is not closed takes the lines after it for one cell, up to the next quote or the file's end."""
        data_line = re.compile(rb"\d" + re.escape(self.delimiter.encode()) + rb".*\d\s*$")
        cells = np.unique(np.searchsorted(self.separators, broken_lines.astype(self.separators.dtype))) - 1
        for start, end in zip((self.separators[cells] + 1).tolist(), self.separators[cells + 1].tolist(), strict=True):
            later_lines = self.content[start : min(end, start + _JUDGED_BYTES)].split(b"\n")[1:]
            closed = self.content[start:end].rstrip().endswith(b'"')
            sign_of_data = data_line if closed else re.compile(rb"\d")
            if any(sign_of_data.search(line.rstrip(b'"\r')) for line in later_lines):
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


def _in_quotes(block: Array, marks: Array, delimiter: int, inside: bool) -> tuple[Array, bool]:
    """Whether each of some positions is inside quotes, and whether the block's end is.

    A pair of quotation marks changes nothing. A single one at the start of a cell opens quotes, or closes them if they
    are open. Anywhere else it leaves them closed: it either closes them, or is a plain character, as in 5" or O"Neil.
    """
    quotes = np.flatnonzero(block == _QUOTE)
    runs = np.flatnonzero(np.diff(quotes, prepend=-2) > 1)
    single = quotes[runs[np.diff(runs, append=len(quotes)) % 2 == 1]]
    before = single - 1
    spaced = np.arange(len(single))
    for _ in range(_MOST_SPACES):
        spaced = spaced[(before[spaced] >= 0) & (block[before[spaced]] == _SPACE)]
        if not len(spaced):
            break
        before[spaced] -= 1
    at_start = (before < 0) | (block[before] == delimiter) | (block[before] == _NEWLINE)
    switches = np.cumsum(at_start) + inside
    since_closed = switches - np.maximum.accumulate(switches * ~at_start)
    is_open = np.append(inside, since_closed % 2 == 1)
    return is_open[np.searchsorted(single, marks)], bool(is_open[-1])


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
