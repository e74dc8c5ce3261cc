"""Stopping work on Ctrl-C.

Python hears a signal only on its main thread, between bytecodes, and raises KeyboardInterrupt wherever that thread
happens to be. So a long native call delays it, a finalizer or a library may swallow it, and no other thread learns
of it. Here each piece of work has a `Stop`, which its loops look at through `check_cancelled`.

- A verb is `interruptible`. Ctrl-C sets its stop, so that it ends in KeyboardInterrupt whatever became of the first.
- Threads that work for it do so `under` a stop, which is set when their caller leaves.
- A call that may stay long in native code is made `in_background`, while the main thread waits and listens.
"""

import contextvars
import functools
import signal
import threading
import traceback
import uuid
import weakref
from collections.abc import Callable
from types import FrameType
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_BACKGROUND = "stochepi background"  # the name of the threads
_LISTENING_SECONDS = 0.1  # a wait without an end would be deaf on Windows, and to a notebook's stop button
_PARTING_SECONDS = 0.5  # for stopped work to tidy up; one that is deep in native code ends later, unattended


class Cancelled(BaseException):
    """Nobody waits for this work any more. It is no `Exception`, lest a library take it for a failure of its own."""


class Stop:
    """Whether some work is to end. It also ends with the work that it is part of."""

    def __init__(self) -> None:
        self.outer, self.cancelled = _CURRENT.get(), False

    def cancel(self) -> None:
        """Ends the work at its next `check_cancelled`."""
        self.cancelled = True

    def __reduce__(self) -> tuple[Callable[[str], "Stop"], tuple[str]]:
        """A cluster pickles tasks even for threads of this process, which must get this very stop back."""
        name = uuid.uuid4().hex
        _SENT[name] = self
        return _received, (name,)


_CURRENT: contextvars.ContextVar[Stop | None] = contextvars.ContextVar("stop", default=None)
_SENT: weakref.WeakValueDictionary[str, Stop] = weakref.WeakValueDictionary()


def _received(name: str) -> Stop:
    return _SENT.get(name) or Stop()


def check_cancelled() -> None:
    """Raises if the present work has been stopped. Long loops call this at least a few times a second."""
    stop = _CURRENT.get()
    while stop:
        if stop.cancelled:
            raise Cancelled
        stop = stop.outer


def under(stop: Stop, task: Callable[[], T]) -> T:
    """Runs a task that `stop` can end."""
    context = contextvars.copy_context()  # which no exception, however timed, can leave behind on this thread
    context.run(_CURRENT.set, stop)
    return context.run(task)


def interruptible(verb: Callable[P, T]) -> Callable[P, T]:
    """Makes a verb end in whatever the handler of SIGINT raises meanwhile, and never in a result or another error."""

    @functools.wraps(verb)
    def listening(*args: P.args, **keywords: P.kwargs) -> T:
        users_handler = signal.getsignal(signal.SIGINT)
        if not (_hears_signals() and callable(users_handler)) or _CURRENT.get():
            return verb(*args, **keywords)
        stop = Stop()
        raised: list[BaseException] = []

        def handler(number: int, frame: FrameType | None) -> None:
            try:
                users_handler(number, frame)
            except BaseException as error:
                raised.append(error)
                stop.cancel()
                # A library that is left half imported may never import again, so only a second Ctrl-C does that.
                if len(raised) > 1 or not _is_importing(frame, below=listening):
                    raise

        try:
            signal.signal(signal.SIGINT, handler)
            result = under(stop, functools.partial(verb, *args, **keywords))
        except BaseException:
            if not raised:
                raise
        finally:
            if signal.getsignal(signal.SIGINT) is handler:  # or else the user's has chosen its own successor
                signal.signal(signal.SIGINT, users_handler)
        if raised:
            raise raised.pop()
        return result

    return listening


def in_background(task: Callable[[], T], *, daemon: bool = False) -> T:
    """Runs a task on a thread that no signal reaches, and stops it if an exception ends the wait for it.

    Before the process exits it waits for a stopped task to end, since CasADi would crash if it were torn down at work.
    It does not wait for a `daemon`.
    """
    if not _hears_signals() and (threading.current_thread().daemon or not daemon):
        return task()  # this thread is such a one already
    check_cancelled()
    stop, done, context = Stop(), threading.Event(), contextvars.copy_context()
    results: list[T] = []
    errors: list[BaseException] = []

    def work() -> None:
        try:
            results.append(context.run(under, stop, task))
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)  # scipy frees an LU only on the thread that made it
            errors.append(error)
        finally:
            done.set()

    try:
        threading.Thread(target=work, name=_BACKGROUND, daemon=daemon).start()
        while not done.wait(_LISTENING_SECONDS):
            check_cancelled()
    except BaseException:
        stop.cancel()
        done.wait(_PARTING_SECONDS)
        raise
    check_cancelled()  # a task that was stopped may have returned what it had
    if errors:
        raise errors.pop()
    return results.pop()


def work_is_left_running() -> bool:
    """Whether an exit would have to wait for a stopped task."""
    return any(thread.name == _BACKGROUND and not thread.daemon for thread in threading.enumerate())


def _hears_signals() -> bool:
    return threading.current_thread() is threading.main_thread()


def _is_importing(frame: FrameType | None, below: Callable[..., object]) -> bool:
    """Whether an import is under way between a frame and the call of the function that it is `below`."""
    while frame and frame.f_code is not below.__code__:
        if frame.f_code.co_filename == "<frozen importlib._bootstrap>":
            return True
        frame = frame.f_back
    return False
