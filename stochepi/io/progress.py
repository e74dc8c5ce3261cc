"""A progress bar that appears only for long work, and only where a person is watching."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

QUIET_SECONDS = 1.0  # work shorter than this is over before anyone could read a bar
_BAR_WIDTH, _LINE_WIDTH = 30, 90  # in characters; the line is padded to wipe out the one before
Advance = Callable[[float], None]  # takes the amount of work just done
Show = Callable[[float, str], None]


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress(label: str, total: float | None, unit: str) -> Iterator[Advance]:
    """Yields a function to call with the amount of work just done."""
    began, done = time.monotonic(), 0.0
    show: Show | None = None

    def advance(amount: float) -> None:
        nonlocal show, done
        done += amount
        elapsed = time.monotonic() - began
        if show is None and elapsed > QUIET_SECONDS and _watched():
            show = shown.enter_context((_line if _in_notebook() else _bar)(label, total))
        if show:
            left = f", {(total - done) * elapsed / done:,.0f} s left" if total and done else ""
            show(done, f"{done / elapsed:,.0f} {unit}/s{left}")

    with contextlib.ExitStack() as shown:
        yield advance


@contextlib.contextmanager
def _bar(label: str, total: float | None) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), "{task.fields[rate]}")
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total, rate="")
        yield lambda done, rate: bar.update(task, completed=done, rate=rate)


@contextlib.contextmanager
def _line(label: str, total: float | None) -> Iterator[Show]:
    """A line that rewrites itself: in a notebook, rich's bar would need ipywidgets."""

    def show(done: float, rate: str) -> None:
        bar = ""
        if total:
            filled = "█" * round(_BAR_WIDTH * done / total)
            bar = f"{filled.ljust(_BAR_WIDTH, '░')} {done / total:.0%} "
        print("\r" + f"{label} {bar}{rate}".ljust(_LINE_WIDTH), end="")

    try:
        yield show
    finally:
        print("\r" + " " * _LINE_WIDTH + "\r", end="")
