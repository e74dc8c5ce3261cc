"""Reading a whole column of a text at once, with Python's work spent on each different cell, or less.

Labels repeat, so equal cells are found first, eight bytes at a time. Numbers may all differ, but their shapes repeat:
"1,234.5" and "9,870.2" are both "1,111.1". So `numbers.readings` judges each shape, and arithmetic on the digits does
the rest.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochepi.data.cells import Cell, Labels, as_cell, combined, first_positions
from stochepi.data.numbers import MARKS, Readings, readings
from stochepi.numerics.arrays import Array

_WORD = 8  # bytes
_KEPT_BYTES = np.array([2 ** (8 * count) - 1 for count in range(_WORD + 1)], np.uint64)
_LONGEST_IN_WORDS = 128  # bytes; a longer cell is compared whole
_ROWS_AT_ONCE = 2**16  # the work on so many stays in the processor's cache
_EXACT_DIGITS = 15  # so many make a whole number that a float holds, and one division then rounds correctly
_ZERO = ord("0")
_QUOTED = re.compile(r'"([^"]*(?:""[^"]*)*)"?(.*)', re.DOTALL)
_SPACING = re.compile("[\u00a0\u202f\u2009’]")  # between groups of digits


def unquoted(raw: bytes) -> Cell:
    """A cell, from the text between two separators."""
    text = raw.decode().lstrip(" ")
    if text.startswith('"') and (parts := _QUOTED.fullmatch(text)):
        text = parts[1].replace('""', '"').replace("\r\n", "\n") + parts[2]
    return as_cell(text)


@dataclass(frozen=True)
class Spans:
    """Where some cells lie in a UTF-8 text that has no zero byte."""

    content: bytes
    starts: Array
    lengths: Array

    def labels(self) -> Labels:
        """The cells as they are."""
        codes = self.codes(as_shapes=False)
        return Labels(codes, [unquoted(raw) for raw in self.take(first_positions(codes)).raw()])

    def numbers(self) -> Readings:
        """The cells as numbers."""
        result = Readings.blank(len(self.starts))
        for first in range(0, len(self.starts), _ROWS_AT_ONCE):
            codes = self.take(slice(first, first + _ROWS_AT_ONCE)).codes(as_shapes=True)
            by_shape = first + np.argsort(codes.astype(np.uint16), kind="stable")
            for rows in np.split(by_shape, np.cumsum(np.bincount(codes))[:-1]):
                if part := self.take(rows).numbers_of_one_shape():
                    result.bare[rows] = part.bare
                    for mark, values in part.values.items():
                        result.values[mark][rows] = values
        return result

    def take(self, rows: Array | slice) -> "Spans":
        """Some of the cells."""
        return Spans(self.content, self.starts[rows], self.lengths[rows])

    def raw(self) -> list[bytes]:
        """The text of each cell, with its quotes and spaces."""
        edges = zip(self.starts.tolist(), (self.starts + self.lengths).tolist(), strict=True)
        return [self.content[start:end] for start, end in edges]

    def codes(self, *, as_shapes: bool) -> Array:
        """A number for each different cell, or shape, in the order in which they first come."""
        codes: Array = pd.factorize(self.words(0, as_shapes))[0]
        longer, offset = np.flatnonzero(self.lengths > _WORD), _WORD
        if not len(longer):
            return codes
        while len(longer):
            rest = self.take(longer)
            if offset < _LONGEST_IN_WORDS:
                words, longer_still = rest.words(offset, as_shapes), rest.lengths > offset + _WORD
            else:
                words, longer_still = np.array(rest.raw(), object), np.zeros(len(longer), bool)
            further, different = pd.factorize(words)
            codes[longer] = codes.max() + 1 + pd.factorize(codes[longer] * len(different) + further)[0]
            longer, offset = longer[longer_still], offset + _WORD
        return combined(codes)

    def words(self, offset: int, as_shapes: bool) -> Array:
        """Eight bytes of each cell as one integer, with zeros after the cell's end."""
        content = self.content.ljust(_WORD, b"\0")
        everywhere = np.ndarray((len(content) - _WORD + 1,), "<u8", content, strides=(1,))
        starts = self.starts + offset
        words: Array = everywhere[np.minimum(starts, len(everywhere) - 1)]
        for k in np.flatnonzero(starts >= len(everywhere)):
            words[k] = int.from_bytes(content[starts[k] :], "little")
        words &= _KEPT_BYTES[np.minimum(self.lengths - offset, _WORD)]
        if as_shapes:
            signs = words.view(np.uint8)
            digits = signs - np.uint8(_ZERO)  # other signs wrap round to 10 and more
            signs -= digits * (digits < 10)
        return words

    def numbers_of_one_shape(self) -> Readings | None:
        """The cells as numbers, if they differ in their digits alone; None if their shape is no number's."""
        shape = re.sub(rb"\d", b"1", self.take(slice(1)).raw()[0])
        text = str(unquoted(shape))
        if not _SPACING.sub("", text).isascii():  # such as full-width digits
            return Readings.of(self.labels())
        if not (marks := readings(text)):
            return None
        content = np.frombuffer(self.content, np.uint8)
        places = [k for k, sign in enumerate(shape) if sign == ord("1")]
        digits = [content[self.starts + k] for k in places]
        if "." in text or "," in text:
            values = {mark: self._values(shape, digits, mark) for mark in marks}
        else:
            values = dict.fromkeys(marks, self._values(shape, digits, "."))
        # Digits are not grouped after a leading zero, so 0.123 has one meaning only.
        for mark in set(marks) - set(readings(text.replace("1", "0", 1))):
            values[mark] = np.where(digits[0] == _ZERO, np.nan, values[mark])
        return Readings(values, np.array(text.isdigit()))

    def _values(self, shape: bytes, digits: list[Array], mark: str) -> Array:
        """The values of cells of one shape, under a decimal mark."""
        if len(digits) <= _EXACT_DIGITS and b"e" not in shape.lower():
            whole = np.zeros(len(self.starts), np.int64)
            for digit in digits:
                whole *= 10
                whole += digit - np.uint8(_ZERO)
            scale = 10.0 ** shape.partition(mark.encode())[2].count(b"1")
            return whole / (-scale if b"-" in shape else scale)
        places = [k for k, sign in enumerate(shape) if sign in b"1eE+-" + mark.encode()]
        signs = np.frombuffer(self.content, np.uint8)[self.starts[:, None] + np.array(places)]
        signs[signs == ord(mark)] = ord(MARKS[0])
        with np.errstate(over="ignore"):
            values = signs.view(f"S{len(places)}")[:, 0].astype(float)
        return np.where(np.isfinite(values), values, np.nan)
