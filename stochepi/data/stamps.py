"""Dates, weeks and months as people write them. A cell may have several meanings, and its column then decides."""

import contextlib
import datetime
import functools
import re
import unicodedata
from dataclasses import dataclass, field

from stochepi.data.cells import Cell, PeriodLabel
from stochepi.data.vocabulary import WEEK_WORDS, week_system_named

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ORDERS = ("day first", "month first", "year first")
MONTH, QUARTER = "M", "Q-DEC"  # pandas' names
MOST_WEEKS = 53

_MONTHS = (
    "jan gen ene янв jän",
    "feb fév fev фев",
    "mar mär mrz mrt maa мар",
    "apr abr avr апр",
    "may mai mag mei мая май",
    "jun giu juin июн",
    "jul lug juil июл",
    "aug ago aoû aou авг",
    "sep set сен",
    "oct okt ott out окт",
    "nov ноя",
    "dec dez dic déc дек",
)
_BEFORE_HOUR = re.compile(r"[Tt\s](?=\d\d?:\d)")
_HOUR = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +| ?\([^()]*\)$")
_CUT, _YEAR = r"[-/.,] ?", r"(\d{4}|\d\d)"
_WEEK = rf"(?P<word>(?:iso|epi|mmwr|cdc)?[ -]?(?:{WEEK_WORDS}|[wsv])|ew)\.?"
_WEEK_LABELS = [
    re.compile(pattern.replace("YEAR", r"(?P<year>\d{4})").replace("NUMBER", r"(?P<number>\d\d?)"))
    for pattern in (
        rf"YEAR[-_ /.,]*{_WEEK}[-_ ]?NUMBER(?:-?(?P<day>[1-7]))?",
        rf"{_WEEK}[-_ ]?NUMBER(?:[-_ /.,]+|,? (?:of|de|del) )YEAR",
        rf"NUMBER(?:\.|e|ª)? ?{_WEEK}[-_ /.,]+YEAR(?: ?г\.?)?",
        rf"YEAR ?[년年,-]? ?[第제]?NUMBER ?{_WEEK}",
    )
]
_ERAS = {"令和": 2018, "平成": 1988}  # the year before the first of each Japanese era
_SHORTEST, _LONGEST = 6, 50  # characters, from "1/1/20" to a date with its weekday
_KEPT_READINGS = 2**17  # more than the seconds of a day
_FIRST_SHORT_YEAR = 69  # as in POSIX, "69" is 1969 and "68" is 2068


@dataclass(frozen=True)
class Stamp:
    """What a cell may mean as a time. It is false if it can mean none.

    "2020-08" has both meanings: it starts on 1 August if it is a month, and may be week 8.
    """

    starts: dict[str, datetime.datetime] = field(default_factory=dict)  # for each order in which it is a date
    period: str = ""  # that begins then, if it names more than a day
    week: tuple[int, int] | None = None  # the year and the number
    says_week: bool = False
    week_system: str = ""  # if its spelling implies one

    def __bool__(self) -> bool:
        return bool(self.starts or self.week)


_NONE = Stamp()


def stamp(cell: Cell) -> Stamp:
    """The meanings of a cell, apart from its hour."""
    if isinstance(cell, float) or (isinstance(cell, str) and cell.replace(".", "", 1).isdigit()):
        return _NONE
    day = split_hour(cell)[0]
    if isinstance(day, PeriodLabel):
        return _evident(day.start, day.period)
    if isinstance(day, datetime.datetime):
        return _evident(day)
    return _text_stamp(day) if isinstance(day, str) and _SHORTEST <= len(day) <= _LONGEST else _NONE


def split_hour(cell: Cell) -> tuple[Cell, int]:
    """A cell without its hour, and that in seconds. A time zone is ignored: the day is the reporter's own."""
    if isinstance(cell, datetime.datetime):
        return datetime.datetime(cell.year, cell.month, cell.day), 3600 * cell.hour + 60 * cell.minute + cell.second
    if (
        type(cell) is str
        and (cut := _BEFORE_HOUR.search(cell))
        and (seconds := _seconds(cell[cut.end() :])) is not None
    ):
        return cell[: cut.start()].rstrip(", "), seconds
    return cell, 0


def month_number(word: str) -> int | None:
    """That of a month's name in small letters, in any of several languages."""
    return next((month for month, starts in enumerate(_MONTHS, 1) if word.startswith(tuple(starts.split()))), None)


@functools.lru_cache(_KEPT_READINGS)
def _seconds(text: str) -> int | None:
    if not (hour := _HOUR.fullmatch(text.casefold())):
        return None
    hours = int(hour[1]) % 12 + 12 * (hour[4] == "pm") if hour[4] else int(hour[1])
    return 3600 * hours + 60 * int(hour[2]) + int(hour[3] or 0)


def _evident(start: datetime.datetime, period: str = "") -> Stamp:
    return Stamp(dict.fromkeys(ORDERS, start), period)


@functools.lru_cache(_KEPT_READINGS)
def _text_stamp(cell: str) -> Stamp:
    text = _WEEKDAY.sub("", unicodedata.normalize("NFKC", cell).casefold().replace("–", "-"))
    if not re.search(r"\d\d|\d年", text):  # every year has two digits, but for the first of an era
        return _NONE
    try:
        return _in_figures(text) or _week(text) or _in_words(text)
    except (ValueError, OverflowError):  # there is no such day
        return Stamp()


def _in_figures(text: str) -> Stamp:
    if m := re.fullmatch(rf"(\d{{4}}){_CUT}(\d\d?){_CUT}(\d\d?)\.?", text):
        return _evident(datetime.datetime(int(m[1]), int(m[2]), int(m[3])))
    if m := re.fullmatch(rf"(\d\d?){_CUT}(\d\d?){_CUT}{_YEAR}\.?", text):
        fields = {DAY_FIRST: (m[3], m[2], m[1]), MONTH_FIRST: (m[3], m[1], m[2]), YEAR_FIRST: (m[1], m[2], m[3])}
        starts = {}
        for order, (year, month, day) in fields.items():
            with contextlib.suppress(ValueError):
                if len(year) > 1:
                    starts[order] = datetime.datetime(_year(year), int(month), int(day))
        return Stamp(starts)
    for pattern in (r"(?P<year>\d{4})[-/_](?P<number>\d\d?)", r"(?P<number>\d\d?)[-/](?P<year>\d{4})"):
        if m := re.fullmatch(pattern, text):
            year_number, number = int(m["year"]), int(m["number"])
            as_month = _evident(datetime.datetime(year_number, number, 1)).starts if number <= 12 else {}
            plausible = 1 <= number <= MOST_WEEKS and 1500 <= year_number <= 2200
            return Stamp(as_month, MONTH, (year_number, number) if plausible else None)
    return Stamp()


def _week(text: str) -> Stamp:
    for pattern in _WEEK_LABELS:
        if (m := pattern.fullmatch(text)) and 1 <= int(m["number"]) <= MOST_WEEKS:
            year, number = int(m["year"]), int(m["number"])
            if weekday := m.groupdict().get("day"):
                return _evident(datetime.datetime.fromisocalendar(year, number, int(weekday)))
            system = "iso" if m["word"].strip(" -") == "w" else week_system_named(m["word"])
            return Stamp(week=(year, number), says_week=True, week_system=system)
    return Stamp()


def _in_words(text: str) -> Stamp:
    if m := re.fullmatch(r"(令和|平成)?(\d{4}|\d\d?|元) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?", text):
        year = _ERAS[m[1]] + int(m[2].replace("元", "1")) if m[1] else _year(m[2])
        return _evident(datetime.datetime(year, int(m[3]), int(m[4] or 1)), "" if m[4] else MONTH)
    if m := re.fullmatch(r"(\d{4})[- ]?m(\d\d)", text):
        return _evident(datetime.datetime(int(m[1]), int(m[2]), 1), MONTH)
    for pattern in (r"(?P<year>\d{4})[- ]?q(?P<number>[1-4])", r"q(?P<number>[1-4])[- /](?P<year>\d{4})"):
        if m := re.fullmatch(pattern, text):
            return _evident(datetime.datetime(int(m["year"]), 3 * int(m["number"]) - 2, 1), QUARTER)
    day, word, cut = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<word>[^\W\d]{3,10})", r"(?:[-/., ]+|\sde\s)?"
    for order in (day + cut + word + cut, word + cut + day + "[-/., ]+", word + "[-/., ]+(?=\\d{4})"):
        m = re.fullmatch(order + r"(?P<year>\d{4}|\d\d)(?: ?г\.?)?", text)
        if m and (month := month_number(m["word"])):
            named = m.groupdict().get("day")
            return _evident(datetime.datetime(_year(m["year"]), month, int(named or 1)), "" if named else MONTH)
    return Stamp()


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < _FIRST_SHORT_YEAR else 1900)
