"""Reading text in whatever encoding it was saved."""

import codecs
import io
import os
import re
from dataclasses import dataclass
from typing import IO

from stochepi.errors import StochepiError
from stochepi.io.code_pages import Guess, guesses
from stochepi.io.files import PathLike, expanded

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_BYTES = 4096  # enough to show the zero bytes of UTF-16
_UTF16_BYTES_PER_ZERO = 8  # digits and separators give a zero every two bytes, so even a wordy table has this many
_PIECE_BYTES = 2**20  # a large file is handled in pieces, so that it is never held as one string


@dataclass(frozen=True)
class Text:
    """A file's content as UTF-8, whose lines end in "\\n" or "\\r\\n"."""

    utf8: bytes
    encoding: str  # that of the file
    doubt: str  # words for a warning, if the encoding is a poor guess


def read_bytes(path: PathLike, limit: int, error: type[StochepiError]) -> bytes:
    """A file's content, refused beyond `limit` bytes."""
    try:
        with open(expanded(path), "rb") as stream:
            size = os.fstat(stream.fileno()).st_size  # 0 for a pipe
            return stream.read() if 0 < size <= limit else read_limited(stream, limit, str(path), error)
    except (OSError, ValueError) as failure:
        raise error(f"{path}: cannot be read ({getattr(failure, 'strerror', failure)}). Check the path.") from None


def read_limited(stream: IO[bytes] | io.BufferedIOBase, limit: int, place: str, error: type[StochepiError]) -> bytes:
    """All that a stream holds, refused as soon as that is over `limit` bytes."""
    content = io.BytesIO()
    while piece := stream.read(_PIECE_BYTES):
        content.write(piece)
        if content.tell() > limit:
            raise error(f"{place}: larger than the limit of {limit / 1e6:,g} MB. Keep only the part that you need.")
    return content.getvalue()


def decode(content: bytes, place: str, error: type[StochepiError]) -> str:
    """The text of a small file, with plain line ends."""
    return as_text(content, place, error).utf8.decode().replace("\r\n", "\n")


def as_text(content: bytes, place: str, error: type[StochepiError], encoding: str | None = None) -> Text:
    """A file's content in one encoding, without the marks that some systems put before and after it."""
    options = [Guess(encoding)] if encoding else _guesses(content)
    if len(options) > 1:
        listed = "; ".join(f'encoding="{option.encoding}" gives {option.odd_words!r}' for option in options)
        raise error(f"{place}: its few words suit several encodings: {listed}. Choose one, or save it as UTF-8.")
    guess = options[0]
    utf8 = _recoded(content, guess.encoding, place, error)
    if (zero := utf8.find(b"\0")) >= 0:
        line = utf8.count(b"\n", 0, zero) + 1
        raise error(f"{place}, line {line}: it has a zero byte, as no text does. It is damaged, or is not text.")
    if b"\r" in utf8 and re.search(rb"\r(?!\n)", utf8):
        utf8 = utf8.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    while utf8.startswith(codecs.BOM_UTF8):
        utf8 = utf8[len(codecs.BOM_UTF8) :]
    doubt = f"its encoding is taken as {guess.encoding}, which gives {guess.odd_words!r}. If that is garbled, give "
    return Text(utf8.rstrip(b"\x1a"), guess.encoding, guess.odd_words and doubt + "encoding= (--encoding).")


def _recoded(content: bytes, encoding: str, place: str, error: type[StochepiError]) -> bytes:
    try:
        " ".encode(encoding)  # refuses the codecs that are not for text
        decoder = codecs.getincrementaldecoder(encoding)()
        unchanged = codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
        recoded, lines = io.BytesIO(), 1
        for start in range(0, 0 if unchanged and content.isascii() else len(content), _PIECE_BYTES):
            piece = decoder.decode(content[start : start + _PIECE_BYTES], start + _PIECE_BYTES >= len(content))
            lines += piece.count("\n")
            recoded.write(b"" if unchanged else piece.encode())
    except UnicodeDecodeError as failure:
        line = lines + failure.object.count(b"\n", 0, failure.start)
        raise error(f"{place}, line {line}: a character is not {encoding}. Retype it, and save as UTF-8.") from None
    except (ValueError, LookupError) as failure:
        raise error(f"{place}: not readable as {encoding} ({failure}). Save it as UTF-8.") from None
    return content if unchanged else recoded.getvalue()


def _guesses(content: bytes) -> list[Guess]:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return [Guess(name)]
    head = content[:_HEAD_BYTES]
    if head.count(0) > len(head) // _UTF16_BYTES_PER_ZERO:
        return [Guess("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")]
    if content.isascii():
        return [Guess("iso2022_jp" if b"\x1b$B" in head else "utf-8")]
    return [Guess("utf-8")] if _is_utf8(content) else guesses(content)


def _is_utf8(content: bytes) -> bool:
    """Whether it is UTF-8, perhaps damaged. Other encodings hardly ever make whole words of valid UTF-8."""
    pieces = (content[start : start + _PIECE_BYTES] for start in range(0, len(content), _PIECE_BYTES))
    first = next(piece for piece in pieces if not piece.isascii())
    words = re.findall(
        r"[^\x00-\x7f]+", codecs.getincrementaldecoder("utf-8")("replace").decode(first, first == content)
    )
    return 2 * sum("\ufffd" in word for word in words) <= len(words)
