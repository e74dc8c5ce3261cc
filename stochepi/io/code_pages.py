"""Telling which of the older encodings a text is in, once it is known not to be Unicode.

A table is nearly all digits, with a few short words, and that misleads statistical detection. So each encoding is
asked whether it turns those words into the everyday letters of its language.
"""

import re
from dataclasses import dataclass

_SEARCHED_BYTES, _JUDGED_WORDS = 4_000_000, 2000  # these bound the time spent
_MOSTLY = 0.8  # the share of everyday characters in a text; place names bring a few rare ones
_TELLING = 2  # so many characters of surveillance tables hardly come out of the wrong encoding
_LEAST_FOR_STATISTICS = 200  # bytes
_CYRILLIC = ("cp1251", "koi8_r")
_VOWELS, _VOWEL_SHARE = "аеёиоуыэюяіїє", (0.25, 0.65)  # Greek or Hebrew read as Cyrillic has fewer


@dataclass(frozen=True)
class Guess:
    """An encoding, with the first words as it reads them if they do not look right."""

    encoding: str
    odd_words: str = ""


@dataclass(frozen=True)
class _EastAsian:
    encoding: str
    everyday: bytes  # a pattern for the two bytes of a common character: each standard lists those first
    in_tables: str  # characters that surveillance tables use, which tell the languages apart


_JAPANESE = "日付年月週曜陽性者数死亡感染確認報告新規累計合全国都道府県市区町村地域別齢代男女入院重症検査件公表発"
_EAST_ASIAN = (
    _EastAsian(
        "cp949",
        rb"[\xa1\xb0-\xc8][\xa1-\xfe]",
        "날짜일자확진사망환수계합누적신규지역시도구분연년월주차기준성별령남여전국서울부산발생검격리명",
    ),
    _EastAsian("cp932", rb"[\x81-\x83\x88-\x98][\x40-\xfc]", _JAPANESE),
    _EastAsian("euc_jp", rb"[\xa1\xa3-\xa5\xb0-\xcf][\xa1-\xfe]", _JAPANESE),
    _EastAsian(
        "gb18030",
        rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
        "日期时间年月周确诊死亡病例人数新增累计合全国地区省份市县性别龄男女治愈疑似报告发感染",
    ),
    _EastAsian(
        "cp950",
        rb"[\xa1\xa4-\xc6][\x40-\xfe]",
        "日期時間年月週確診定死亡病例人數新增累計合全國地區縣市鄉鎮性別齡男女通報發個案研判",
    ),
)


def guesses(content: bytes) -> list[Guess]:
    """The encodings that suit a text: one, unless its few words suit several East Asian ones equally."""
    first = re.search(rb"[\x80-\xff]", content)
    start = content.rfind(b"\n", 0, first.start()) + 1 if first else 0
    # No encoding here has a second byte below 0x40, so digits and separators always stand between characters.
    runs = dict.fromkeys(re.findall(rb"[\x40-\xff]+", content[start : start + _SEARCHED_BYTES]))
    words = [word for word in runs if not word.isascii()][:_JUDGED_WORDS]
    return _east_asian(words) or [_alphabetic(words, content)]


def _east_asian(words: list[bytes]) -> list[Guess]:
    joined = b" ".join(words)
    known: dict[str, int] = {}
    for option in _EAST_ASIAN:
        text = joined.decode(option.encoding, "replace")
        signs = re.findall(r"[^\x00-\x7f]", text)
        everyday = sum(bool(re.fullmatch(option.everyday, sign.encode(option.encoding, "replace"))) for sign in signs)
        # An accented letter and its plain neighbour may make a character too, but that stands among plain letters.
        among_plain = len(re.findall(r"(?<=[A-Za-z])[^\x00-\x7f]|[^\x00-\x7f](?=[A-Za-z])", text))
        count = len(set(signs) & set(option.in_tables))
        if everyday >= _MOSTLY * len(signs) and (count >= _TELLING or 2 * among_plain < len(signs)):
            known[option.encoding] = count
    best = max(known.values(), default=0)
    if best < _TELLING and (any(_is_cyrillic(words, encoding) for encoding in _CYRILLIC) or len(joined) < 4):
        return []
    close = [encoding for encoding, count in known.items() if 2 * count >= best or best < _TELLING]
    if len(close) > 1 and len(joined) >= _LEAST_FOR_STATISTICS:
        from charset_normalizer import from_bytes

        likeliest = from_bytes(joined, cp_isolation=close).best()
        close = [likeliest.encoding] if likeliest else close
    return [Guess(encoding, "" if best >= _TELLING else _first_words(words, encoding)) for encoding in close]


def _alphabetic(words: list[bytes], content: bytes) -> Guess:
    """Western words hold an accented letter among plain ones, and other alphabets have no plain ones."""
    lettered = [part for word in words for part in re.findall(rb"[A-Za-z\xc0-\xff]{2,}", word) if not part.isascii()]
    foreign = [part for part in lettered if min(part) >= 0xC0]
    if 2 * len(foreign) > len(lettered):
        for encoding in _CYRILLIC:
            if _is_cyrillic(words, encoding):
                return Guess(encoding)
        return Guess("cp1251", _first_words(words, "cp1251"))
    encoding = "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
    # The letters of other code pages come out as signs in the middle of words.
    garbled = [
        word for word in words if re.search(rb"[A-Za-z\xc0-\xff][\x80-\x90\x98-\x9b\xa1-\xac\xb1-\xbf]+[a-z]", word)
    ]
    garbled += [word for word in words if re.search(rb"[\x80-\xbf]{2}|[\x80-\xff]{4}", word.replace(b"\xa0", b" "))]
    return Guess(encoding, _first_words(garbled, encoding))


def _is_cyrillic(words: list[bytes], encoding: str) -> bool:
    """Whether the words come out with capitals where they belong, no stray signs, and enough vowels to be said."""
    text = b" ".join(words).decode(encoding, "replace")
    letters = "".join(re.findall("[а-яёіїєґ]", text.lower()))
    signs = re.findall(r"[^\x00-\x7f\xa0№«»–—]", text)
    miscased = re.findall("[а-я][А-Я]", text)
    if not letters or len(letters) < 0.95 * len(signs) or 10 * len(miscased) > len(words):
        return False
    # KOI8 has its capitals where cp1251 has small letters, so a text all in capitals is more likely of the other.
    if letters.upper() == "".join(re.findall("[А-ЯЁІЇЄҐ]", text)) and not re.search("ДАТА|ДЕНЬ|ГОД|НЕДЕЛЯ", text):
        return False
    return _VOWEL_SHARE[0] <= sum(letter in _VOWELS for letter in letters) / len(letters) <= _VOWEL_SHARE[1]


def _first_words(words: list[bytes], encoding: str) -> str:
    return " ".join(word.decode(encoding, "replace")[:20] for word in words[:3])
