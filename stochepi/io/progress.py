"""Showing that long work goes on: as a bar in a terminal or a notebook, and as a plain line now and then in a log.

Work that is begun inside other work shares its one line. A thread keeps that line fresh, since a solver or a compiler
may not return for minutes.
"""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

QUIET_SECONDS = 1.0  # work shorter than this is over before anyone could read a bar
LOG_QUIET_SECONDS = 4.0  # a log keeps its lines, so it hears only of longer work
_LOG_GROWTH, _LONGEST_SILENCE = 2, 60.0  # its next line comes when the time has grown so much, or after so many seconds
_BEAT_SECONDS = 0.2  # between looks at the clock
_BAR_WIDTH, _LINE_WIDTH = 30, 110  # in characters; the line is padded to wipe out the one before
Advance = Callable[[float], None]  # takes the amount of work just done


@dataclass
class _Task:
    label: str
    total: float | None
    unit: str
    began: float
    done: float = 0.0
    stage: str = ""


@dataclass(frozen=True)
class _Status:
    """What there is to say of some nested tasks."""

    title: str
    share: float | None  # of the work that is done, if its total is known
    pace: str
    elapsed: float


Show = Callable[[_Status], None]
_SCREEN = (
    threading.Lock()
)  # held by whoever draws a bar, so that calls from several threads do not draw over each other
_DISPLAY: contextvars.ContextVar["_Display | None"] = contextvars.ContextVar("display", default=None)


@contextlib.contextmanager
def progress(label: str, total: float | None, unit: str) -> Iterator[Advance]:
    """Yields a function to call with the amount of work just done. Work that never calls it is shown too."""
    task = _Task(label, total, unit, began=time.monotonic())
    with contextlib.ExitStack() as stack:
        display = _DISPLAY.get() or stack.enter_context(_new_display())
        display.tasks = (*display.tasks, task)

        def advance(amount: float) -> None:
            task.done += amount
            display.refresh()

        try:
            yield advance
        finally:
            display.tasks = display.tasks[:-1]


def report_stage(text: str) -> None:
    """Says where the innermost work has got to, as in "grid 257"."""
    if (display := _DISPLAY.get()) and display.tasks:
        display.tasks[-1].stage = text


class _Display:
    """The line of some nested tasks, which appears once they have lasted long enough."""

    def __init__(self, shown: contextlib.ExitStack) -> None:
        self.tasks: tuple[_Task, ...] = ()  # outermost first; replaced whole, so that another thread may read it
        self.shown, self.lock = shown, threading.Lock()
        self.show: Show | None = None

    def refresh(self) -> None:
        if not (tasks := self.tasks) or time.monotonic() - tasks[0].began <= min(QUIET_SECONDS, LOG_QUIET_SECONDS):
            return
        with self.lock, contextlib.suppress(OSError, ValueError):  # a closed stream must not end the work
            if self.show is None and not _watched():
                self.show = _log()
            elif self.show is None and _SCREEN.acquire(blocking=False):
                self.shown.callback(_SCREEN.release)
                self.show = self.shown.enter_context(_line() if _in_notebook() else _bar())
            if self.show:
                self.show(_status(tasks))


@contextlib.contextmanager
def _new_display() -> Iterator[_Display]:
    with contextlib.ExitStack() as shown:
        display, over = _Display(shown), threading.Event()

        def beat() -> None:
            while not over.wait(_BEAT_SECONDS):
                display.refresh()

        heart, token = threading.Thread(target=beat, name="stochepi progress", daemon=True), _DISPLAY.set(display)
        try:
            heart.start()
            yield display
        finally:
            over.set()
            _DISPLAY.reset(token)
            if heart.is_alive():  # Ctrl-C may have come before it started
                heart.join()


def _status(tasks: tuple[_Task, ...]) -> _Status:
    """Every label and stage, with the pace of the outermost task that knows its total."""
    now, label = time.monotonic(), tasks[0].label
    words = dict.fromkeys(word for task in tasks for word in (task.label.lower(), task.stage))
    within = ", ".join(word for word in words if word and word != label.lower())
    share, pace = None, ""
    if counted := next((task for task in tasks if task.total), None):
        done, total, spent = counted.done, counted.total or 0, now - counted.began
        share = min(done / total, 1.0)
        if done and spent:
            rate = f"{done / spent:,.0f}" if done > spent else f"{done / spent:.2g}"
            pace = f"{rate} {counted.unit}/s, {max(total - done, 0) * spent / done:,.0f} s left"
    return _Status(f"{label} ({within})" if within else label, share, pace, elapsed=now - tasks[0].began)


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _log() -> Show:
    """Whole lines on stderr, ever more seldom."""
    due = LOG_QUIET_SECONDS

    def show(status: _Status) -> None:
        nonlocal due
        if status.elapsed > due and sys.stderr is not None:
            due = min(status.elapsed * _LOG_GROWTH, status.elapsed + _LONGEST_SILENCE)
            facts = [f"{status.elapsed:,.0f} s so far", f"{status.share:.0%}" if status.share else "", status.pace]
            sys.stderr.write(f"{status.title}: {', '.join(filter(None, facts))}\n")
            sys.stderr.flush()

    return show


@contextlib.contextmanager
def _bar() -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), "{task.fields[pace]}")
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None, pace="")

        def show(status: _Status) -> None:
            bar.tasks[0].total = None if status.share is None else 1.0  # `update` cannot forget a total
            pace = status.pace or f"{status.elapsed:,.0f} s"
            bar.update(task, description=status.title, completed=status.share or 0.0, pace=pace)

        yield show


@contextlib.contextmanager
def _line() -> Iterator[Show]:
    """A line that rewrites itself: in a notebook, rich's bar would need ipywidgets."""
    last = ""

    def show(status: _Status) -> None:
        nonlocal last
        bar = ""
        if status.share is not None:
            bar = f"{('█' * round(_BAR_WIDTH * status.share)).ljust(_BAR_WIDTH, '░')} {status.share:.0%} "
        line = f"{status.title} {bar}{status.pace or f'{status.elapsed:,.0f} s'}"[:_LINE_WIDTH]
        if line != last:
            print("\r" + line.ljust(_LINE_WIDTH), end="", flush=True)
        last = line

    try:
        yield show
    finally:
        print("\r" + " " * _LINE_WIDTH + "\r", end="")
