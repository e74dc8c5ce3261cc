"""The command line. Commands import what they need when they run, so that `--help` is instant."""

import gc
import os
import sys
import warnings
from typing import Annotated, TextIO

import typer

from stochepi.cli import modelling, surveillance, tables
from stochepi.cli.standard_streams import forgiving_errors, forgiving_output
from stochepi.errors import StochepiError
from stochepi.io.interrupts import work_is_left_running
from stochepi.version import VERSION

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # importing numba and xarray makes many objects and no garbage
_INTERRUPTED = 130  # the status of a program that Ctrl-C stopped, as shells and typer give it

_app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
_app.command("list")(modelling.list_entries)
for _command in (
    *(modelling.show, modelling.solve, modelling.simulate),
    *(tables.read, surveillance.fit, surveillance.forecast),
):
    _app.command()(_command)


@_app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """What to do about an epidemic under uncertainty, and how sure that answer is."""
    if version:
        print(VERSION)
        raise typer.Exit


def _show_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: TextIO | None = None,
    line: str | None = None,
) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Runs a command. A user's mistake is one message on standard error, and exit status 2."""
    warnings.showwarning = _show_warning
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with forgiving_errors():
        try:
            with forgiving_output():
                status = _run()
        except (StochepiError, MemoryError) as error:
            cause = error if isinstance(error, StochepiError) else "out of memory. Use a smaller grid or fewer paths."
            print(f"error: {cause}", file=sys.stderr)
            status = 2
        finally:
            gc.freeze()  # nor need the collector walk their objects on the way out
        if status == _INTERRUPTED:
            print("Interrupted.", file=sys.stderr, flush=True)
            if work_is_left_running():  # an orderly exit would wait seconds for a solver's step, and nothing is unsaved
                os._exit(status)
    sys.exit(status)


def _run() -> int | str | None:
    """The command's exit status."""
    try:
        _app(prog_name="stochepi")
    except SystemExit as end:
        return end.code
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
