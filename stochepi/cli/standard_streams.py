"""Standard output and error that cannot stop a command, so that it still saves its results after `| head` has left."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from stochepi.errors import DataError


class _Forgiving:
    """A stream that notes a failure to write, and drops all that comes after it."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        with self._noting():
            self.stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._noting():
            self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    @contextlib.contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error
            with open(os.devnull, "wb") as nowhere:  # or Python would try again on its way out, and complain
                os.dup2(nowhere.fileno(), self.stream.fileno())


@contextlib.contextmanager
def forgiving_errors() -> Iterator[None]:
    """Within it, what cannot be written to standard error is dropped."""
    with contextlib.redirect_stderr(_forgiving(sys.stderr)):
        yield


@contextlib.contextmanager
def forgiving_output() -> Iterator[None]:
    """Within it, a failure of standard output is an error only at the end, and a closed pipe is none."""
    with contextlib.redirect_stdout(_forgiving(sys.stdout)) as output:
        try:
            yield
        finally:
            output.flush()
    if output.failure and not isinstance(output.failure, BrokenPipeError):
        raise DataError(f"standard output: cannot be written ({output.failure.strerror}). Send it elsewhere.")


def _forgiving(stream: TextIO | None) -> _Forgiving:
    """Python has None for a stream that was closed before it started."""
    stream = stream or io.StringIO()
    if reconfigure := getattr(stream, "reconfigure", None):
        reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    return _Forgiving(stream)
