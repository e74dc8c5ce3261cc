"""Reading text in whatever encoding it was saved."""

import codecs
import re

from stochepi.errors import StochepiError
from stochepi.io.files import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_BYTES = 4096  # enough to show the zero bytes of UTF-16
_UTF16_BYTES_PER_ZERO = 8  # digits and separators give a zero every two bytes, so even a wordy table has this many
_SEARCHED_BYTES, _JUDGED_WORDS = 2_000_000, 2000  # these bound the time spent on guessing a code page
_LEAST_LETTERS = 200  # with fewer, statistics cannot tell Cyrillic code pages apart, and the common one is taken


def read_bytes(path: PathLike, limit: int, error: type[StochepiError]) -> bytes:
    """A file's content, refused beyond `limit` bytes."""
    try:
        with open(path, "rb") as stream:
            content = stream.read(limit + 1)
    except OSError as failure:
        raise error(f"{path}: cannot be read ({failure.strerror}). Check the path.") from None
    if len(content) > limit:
        raise error(f"{path}: larger than the limit of {limit / 1e6:g} MB. Keep only the part that you need.")
    return content


def decode(content: bytes, place: str, error: type[StochepiError], encoding: str | None = None) -> tuple[str, str]:
    """The text of a file with plain line ends, and the encoding that it was read in."""
    chosen = encoding or _encoding(content)
    try:
        text = content.decode(chosen)
    except UnicodeDecodeError as failure:
        line = content.count(b"\n", 0, failure.start) + 1
        raise error(f"{place}, line {line}: a character is not {chosen}. Retype it, and save as UTF-8.") from None
    except (UnicodeError, LookupError) as failure:
        raise error(f"{place}: not readable as {chosen} ({failure}). Save it as UTF-8.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise error(f"{place}, line {line}: it has a zero byte, as no text does. Save it as UTF-8 text.")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a"), chosen


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:_HEAD_BYTES]
    if head.count(0) > len(head) // _UTF16_BYTES_PER_ZERO:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    # Other encodings hardly ever make valid UTF-8, so a few stray bytes among it are damage.
    signs = re.findall(r"[^\x00-\x7f]", content.decode(errors="replace"))
    if 2 * signs.count("\ufffd") <= len(signs):
        return "utf-8"
    # A table is nearly all digits, which misleads statistical detection, so judge by its words alone:
    # Western words hold an accented letter among plain ones, and other alphabets have no plain ones.
    words = [w for w in re.findall(rb"[A-Za-z\xc0-\xff]{2,}", content[:_SEARCHED_BYTES]) if not w.isascii()]
    foreign = [word for word in words if min(word) >= 0xC0]
    if 2 * len(foreign) <= len(words):
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
    if sum(map(len, foreign)) < _LEAST_LETTERS:
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(foreign[:_JUDGED_WORDS]), cp_isolation=["cp1251", "koi8_r"]).best()
    return best.encoding if best else "cp1251"
