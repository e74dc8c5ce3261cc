"""Sending this process a real SIGINT at a chosen point of some work, and seeing all of that work end."""

import contextlib
import os
import signal
import threading
import time

import pytest

PATIENCE = 300  # seconds: a bound on a test that fails, and no measure of one that passes


def press():
    os.kill(os.getpid(), signal.SIGINT)


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.005)
    return condition()


@contextlib.contextmanager
def handling(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


def at_call(monkeypatch, owner, name, action=press, number=1):
    """Does something just before one call of a function, on whichever thread makes it. Returns a list of the calls."""
    function, calls, lock = getattr(owner, name), [], threading.Lock()

    def watched(*arguments, **keywords):
        with lock:
            calls.append(arguments)
            due = len(calls) == number
        if due:
            action()
        return function(*arguments, **keywords)

    monkeypatch.setattr(owner, name, watched)
    return calls


@contextlib.contextmanager
def interrupted():
    """The block must end in KeyboardInterrupt, and so must every thread that it started end.

    It yields an action for `at_call`, which presses Ctrl-C and then stays away until the block has ended, as a long
    native call would.
    """
    before, over = set(threading.enumerate()), threading.Event()

    def press_and_stay():
        assert threading.current_thread() is not threading.main_thread()
        press()
        over.wait(PATIENCE)

    def give_up(*_):
        pytest.fail("Ctrl-C did not stop it")

    # A shell's background jobs ignore SIGINT.
    with handling(signal.SIGINT, signal.default_int_handler), handling(signal.SIGALRM, give_up):
        signal.alarm(PATIENCE)
        try:
            with pytest.raises(KeyboardInterrupt):
                yield press_and_stay
        finally:
            signal.alarm(0)
            over.set()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert eventually(lambda: set(threading.enumerate()) <= before)
