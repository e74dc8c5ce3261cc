"""Options that commands share, and their meaning."""

import contextlib
import json
import re
import signal
import sys
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import stochepi as se
from stochepi.errors import ModelError, StochepiError

if TYPE_CHECKING:
    from stochepi.cli.out_folder import OutFolder
    from stochepi.model.parse_policy import PolicyLike

# A scheduler that is there answers at once, but its workers may still be waiting in a cluster's queue.
_SECONDS_FOR_SCHEDULER, _SECONDS_FOR_WORKERS = 5, 600
# A name up to its closing bracket, since a label may hold an equals sign, as in I['>=65'].
_BEFORE_EQUALS = re.compile(r"""[^=\[]*\[(?:'[^']*'|"[^"]*"|[^'"\]=])*\]""")

Scenario = Annotated[str, Argument(metavar="SCENARIO", help="A TOML file, or a name from `stochepi list`.")]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter, initial value, entry or keyword.",
    ),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write results and figures to this folder.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Workers = Annotated[int | None, Option(help="Threads. Default: all the cores that the process may use.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run the paths on this dask cluster.")]


def pairs(entries: list[str] | None, option: str) -> dict[str, str]:
    """NAME=VALUE entries as a table."""
    table: dict[str, str] = {}
    for entry in entries or ():
        found = _BEFORE_EQUALS.match(entry)
        name, rest = (found[0], entry[found.end() :]) if found else ("", entry)
        more, sign, value = rest.partition("=")
        name, value = (name + more).strip(), value.strip()
        if not sign or name in table:
            raise ModelError(f"{option} {entry}: write NAME=VALUE, once for each name.")
        table[name] = value
    return table


def _value_of(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def problem_of(scenario: str, settings: list[str] | None) -> "se.Problem":
    """A scenario with its changes. A value that is no TOML number, list or table is an expression."""
    changes = {name: _value_of(text) for name, text in pairs(settings, "--set").items()}
    problem = se.load(scenario)
    try:
        return problem.replace(**changes) if changes else problem
    except ModelError as error:
        raise ModelError(f"--set: {str(error).removeprefix('replace: ')}") from None


def time_of(text: str) -> float | str:
    """A time as verbs take it: a number, or else the text of a date."""
    try:
        return float(text)
    except ValueError:
        return text


def policy_of(entries: list[str] | None) -> "PolicyLike":
    """A saved solution's policy, or rules."""
    if entries and len(entries) == 1 and ("=" not in entries[0] or Path(entries[0]).suffix == ".nc"):
        return se.open_solution(entries[0]).policy
    return rules_of(entries)


def rules_of(entries: list[str] | None) -> dict[str, object] | None:
    """Rules written as CONTROL=EXPRESSION, or as a list for a grouped control."""
    rules = pairs(entries, "--policy")
    return {name: _value_of(text) if text.startswith(("[", "{")) else text for name, text in rules.items()} or None


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Sends the block's paths to a dask scheduler, if there is one."""
    if address is None:
        yield
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise StochepiError('--scheduler needs dask. In the clone, run: pip install ".[cluster]"') from None
    try:
        client = Client(address, timeout=_SECONDS_FOR_SCHEDULER)
    except (OSError, ValueError):
        raise StochepiError(
            f"--scheduler {address}: no dask scheduler answers there. Give the address that `dask scheduler` prints."
        ) from None
    with client, joblib.parallel_config(backend="dask", wait_for_workers_timeout=_SECONDS_FOR_WORKERS):
        yield


@contextlib.contextmanager
def ending_in_order() -> Iterator[None]:
    """Within it, `kill` unwinds the command as Ctrl-C does, so that what is solved is saved and no draft is left.

    It is not for a whole command: a solver that does not return to Python could then not be killed.
    """
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextlib.contextmanager
def saving(folder: "OutFolder", as_json: bool, label: str = "Wrote ") -> Iterator[None]:
    """Around the saving of an answer that has been printed. Afterwards it says what was written."""
    sys.stdout.flush()
    with ending_in_order():
        yield
    if not as_json:
        print(f"{label}{', '.join(folder.names)} in {folder.path}")


def files_of(folder: "OutFolder | None") -> list[str]:
    """The files that a command is about to write, for `--json`."""
    return [str(folder.path / name) for name in folder.names] if folder else []


def print_json(report: Mapping[str, Any]) -> None:
    """One object, in which a missing number is null."""
    print(json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None)))
