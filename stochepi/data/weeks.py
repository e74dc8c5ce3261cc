"""The two ways to number the weeks of a year.

ISO weeks run from Monday to Sunday. Those of the CDC (MMWR or epidemiological weeks) run from Sunday to Saturday. In
both, week 1 holds 4 January. So a CDC week mostly begins a day before the ISO week of its number, but six days after it
in a year whose 4 January is a Sunday, such as 2015 or 2026.
"""

import datetime
from collections.abc import Callable, Sequence

import epiweeks

from stochepi.data.notes import Notes
from stochepi.errors import DataError

Week = tuple[int, int]  # the year and the number
PERIODS = {"iso": "W-SUN", "cdc": "W-SAT"}  # pandas names a week for its last day
_CHOICE = 'weeks="iso" or "cdc" (--weeks)'


def week_start(week: Week, system: str) -> datetime.datetime | None:
    """The first day of a week; None if the year has no such week."""
    try:
        day = epiweeks.Week(*week, system).startdate()
    except (ValueError, OverflowError):
        return None
    return datetime.datetime(day.year, day.month, day.day)


def week_system(
    weeks: Sequence[Week],
    given: str | None,
    implied: str,
    *,
    all_weeks: Callable[[], Sequence[Week]],
    place: Callable[[int], str],
    notes: Notes,
) -> str:
    """The system that the user gave, or the file implies, or that has all these weeks, or that hardly matters.

    `all_weeks` gives those of the rows that `where` left out too, which may settle a doubt.
    """
    possible = _having(weeks, [given] if given else list(PERIODS))
    if not possible:
        system = given or implied or "iso"
        k = next((k for k, week in enumerate(weeks) if not _having([week], list(PERIODS))), None)
        k = next(k for k, week in enumerate(weeks) if not week_start(week, system)) if k is None else k
        raise DataError(
            f"{place(k)}: {weeks[k][0]} has no week {weeks[k][1]} by {system.upper()} numbering. Correct it, or give "
            f"the other of {_CHOICE}. The days around New Year belong to the year of their week."
        )
    if given or implied in possible:
        return given or implied
    if implied:
        notes.doubt(
            f"{place(0)}: the weeks are written as {implied.upper()}'s, but one of them exists by "
            f"{possible[0].upper()} numbering alone, so that is taken. Confirm it with {_CHOICE}."
        )
    if len(possible) == 1 or len(possible := _having(all_weeks(), possible) or possible) == 1:
        return possible[0]
    starts = {system: [week_start(week, system) or datetime.datetime.min for week in weeks] for system in PERIODS}
    apart = [k for k in range(len(weeks)) if abs(starts["iso"][k] - starts["cdc"][k]).days > 1]
    if not apart:
        return "iso"
    unbroken = [system for system, days in starts.items() if (max(days) - min(days)).days == 7 * (len(set(days)) - 1)]
    k = apart[0]
    both = f"begins on {starts['iso'][k]:%Y-%m-%d} by ISO numbering and on {starts['cdc'][k]:%Y-%m-%d} by the CDC's"
    if len(unbroken) != 1:
        raise DataError(f"{place(k)}: week {weeks[k][1]} of {weeks[k][0]} {both}. Give {_CHOICE}.")
    notes.doubt(
        f"{place(k)}: week {weeks[k][1]} of {weeks[k][0]} {both}. {unbroken[0].upper()} is taken, since by the other "
        f"a week 53 would be absent. Confirm it with {_CHOICE}."
    )
    return unbroken[0]


def _having(weeks: Sequence[Week], systems: list[str]) -> list[str]:
    return [system for system in systems if all(week_start(week, system) for week in weeks)]
