"""Whether a column's dates have the day, the month or the year first. One cell never decides it."""

import datetime
from collections.abc import Callable, Sequence

from stochepi.data.cells import Cell, quoted
from stochepi.data.notes import Notes
from stochepi.data.stamps import DAY_FIRST, MONTH_FIRST, ORDERS, YEAR_FIRST, stamp
from stochepi.errors import DataError

_FAR_CLOSER = 2  # dates are likelier in an order in which they span so many times fewer days
Starts = dict[str, datetime.datetime]


def date_order(
    cells: Sequence[Cell],
    dayfirst: bool | None,
    yearfirst: bool | None,
    *,
    all_cells: Callable[[], Sequence[Cell]],
    place: Callable[[int], str],
    notes: Notes,
) -> str:
    """The order of some dates. `all_cells` gives those of the rows that `where` left out too, to settle a doubt."""
    options = [stamp(cell).starts for cell in cells]
    varying = [k for k, starts in enumerate(options) if len(starts) < len(ORDERS) or len(set(starts.values())) > 1]
    if not varying:
        return DAY_FIRST
    dates = [options[k] for k in varying]

    def at(k: int) -> str:
        return f"{place(varying[k])}: {quoted(cells[varying[k]])}"

    others = [starts for cell in all_cells() if (starts := stamp(cell).starts)] if dayfirst is None else []
    if yearfirst or (yearfirst is None and not dayfirst and _year_is_first(dates, others, dayfirst, at, notes)):
        order, argument = YEAR_FIRST, "yearfirst=True. Leave out yearfirst"
    elif dayfirst is not None:
        order, argument = DAY_FIRST if dayfirst else MONTH_FIRST, f"dayfirst={dayfirst}. Change or leave out dayfirst"
    else:
        order, argument = _day_or_month(dates, others, at), "the year last. Correct it"
    for k, starts in enumerate(dates):
        if order not in starts:
            raise DataError(f"{at(k)} is no date with {argument}.")
    notes.note("date_order", order)
    return order


def _suiting(dates: Sequence[Starts], orders: Sequence[str]) -> list[str]:
    return [order for order in orders if all(order in starts for starts in dates)]


def _year_is_first(
    dates: list[Starts], others: list[Starts], dayfirst: bool | None, at: Callable[[int], str], notes: Notes
) -> bool:
    """20.03.01 is a date in either order, so the order in which the dates lie closer together is the likelier."""
    if not _suiting(dates, [YEAR_FIRST]):
        return False
    dates = dates + [starts for starts in others if YEAR_FIRST in starts and len(set(starts.values())) > 1]
    rivals = [MONTH_FIRST] if dayfirst is False else [DAY_FIRST, MONTH_FIRST]
    rival = max(rivals, key=lambda order: sum(order in starts for starts in dates))
    shared = [starts for starts in dates if rival in starts]
    days = {order: [starts[order] for starts in shared] for order in (YEAR_FIRST, rival)}
    span = {order: (max(found) - min(found)).days if found else 0 for order, found in days.items()}
    if _FAR_CLOSER * span[rival] < span[YEAR_FIRST]:
        return False
    if len(shared) < len(dates):
        return True
    both = f"{at(0)} may be {dates[0][YEAR_FIRST]:%d %B %Y} or {dates[0][rival]:%d %B %Y}"
    if _FAR_CLOSER * span[YEAR_FIRST] < span[rival]:
        raise DataError(f"{both}. Give yearfirst=True or False (--yearfirst or --yearlast).")
    if span[rival] and (_in_sequence(days[YEAR_FIRST]) or not _in_sequence(days[rival])):
        notes.doubt(f"{both}, and the year is taken as last. If it is first, give yearfirst=True (--yearfirst).")
    return False


def _in_sequence(days: list[datetime.datetime]) -> bool:
    different = list(dict.fromkeys(days))
    return different in (sorted(different), sorted(different, reverse=True))


def _day_or_month(dates: list[Starts], others: list[Starts], at: Callable[[int], str]) -> str:
    only: dict[str, int] = {}  # for each order, the first date that the other order does not suit
    for k, starts in enumerate(dates):
        if len(orders := _suiting([starts], [DAY_FIRST, MONTH_FIRST])) == 1:
            only.setdefault(orders[0], k)
    if len(only) == 2:
        other = at(only[MONTH_FIRST]).rpartition(": ")[2]
        raise DataError(
            f"{at(only[DAY_FIRST])} has the day first, but {other} has the month first. Write all dates one way."
        )
    if len(orders := list(only) or _suiting(others, [DAY_FIRST, MONTH_FIRST])) == 1:
        return orders[0]
    for k, starts in enumerate(dates):
        if starts.get(DAY_FIRST) != starts.get(MONTH_FIRST):
            raise DataError(
                f"{at(k)} may be {starts[DAY_FIRST]:%d %B} or {starts[MONTH_FIRST]:%d %B}, and no "
                "other date settles it. Give dayfirst=True or False (--dayfirst or --monthfirst)."
            )
    return DAY_FIRST
