"""A progress bar that appears only for long work, and only where a person is watching."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

QUIET_SECONDS = 1.0
Show = Callable[[float, str], None]


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress(label: str, total: float | None, unit: str) -> Iterator[Callable[[float], None]]:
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
        bar = f"{'█' * round(30 * done / total):░<30} {done / total:.0%} " if total else ""
        print(f"\r{f'{label} {bar}{rate}':<90}", end="")

    try:
        yield show
    finally:
        print(f"\r{'':<90}\r", end="")
