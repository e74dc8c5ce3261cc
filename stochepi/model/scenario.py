"""Scenario files: TOML with a [model] and a [problem] table. The catalogue is a folder of them."""

import inspect
import os
import re
import stat
import tomllib
from pathlib import Path

from stochepi import checks, limits
from stochepi.catalogue import entries
from stochepi.errors import DataError, ModelError
from stochepi.io.files import PathLike, expanded
from stochepi.io.text import decode, read_bytes
from stochepi.model.keywords import Keywords
from stochepi.model.model import Model
from stochepi.model.problem import Problem
from stochepi.model.scenario_files import with_files

# Text copied from a page or a word processor brings code fences, and these spaces that TOML does not know.
_PASTED_SPACES = {"\u00a0": " ", "\u202f": " ", "\u200b": ""}
# A key such as a.b.c with hundreds of parts. tomllib's time and memory grow with the square of their number.
_KEY_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
_ENDLESS_KEY = re.compile(rf"(?:\.[ \t]*+(?:{_KEY_PART})[ \t]*+){{300}}")


def load(name_or_path: PathLike) -> Problem:
    """The problem in a TOML file, or the catalogue entry of that name. `~` is the home folder.

    Files that a scenario names are sought from its own folder.
    """
    return _problem(scenario_text(name_or_path), str(name_or_path), _find(name_or_path).parent)


def scenario_text(name_or_path: PathLike) -> str:
    """The text of a scenario. A file takes precedence over a catalogue entry of the same name."""
    path = _find(name_or_path)
    content = read_bytes(path, limits.SCENARIO_BYTES, ModelError)
    return decode(content, str(path), ModelError)


def _find(name_or_path: PathLike) -> Path:
    if not isinstance(name_or_path, str | os.PathLike):
        raise ModelError(f"load: expected a path or a name from the catalogue, got {checks.shown(name_or_path)}.")
    name, catalogue = os.fsdecode(name_or_path), entries()
    try:
        path = Path(expanded(name))
        mode = path.stat().st_mode
    except ValueError:
        raise ModelError(f"{checks.shown(name)}: no path can hold these characters. Retype it.") from None
    except (FileNotFoundError, NotADirectoryError):
        advice = "Check the path." if path.suffix else checks.hint(name, catalogue)
        fault = f"no such file or catalogue entry. {advice}"
    except OSError as error:
        fault = f"cannot be read ({error.strerror}). Check the path."
    else:
        if stat.S_ISREG(mode):
            return path
        fault = f"it is {'a folder' if stat.S_ISDIR(mode) else 'no ordinary file'}. Name a TOML file."
    if name in catalogue:
        return catalogue[name]
    raise ModelError(f"{checks.shorten(name, checks.LIST_WIDTH)}: {fault}")


def _parse_toml(text: str, place: str) -> Keywords:
    """The tables of a TOML text."""
    text = re.sub(r"\A\s*```\w*|```\s*\Z", "", text).translate(str.maketrans(_PASTED_SPACES))
    too_deep = ModelError(f"{place}: nested too deeply for a scenario. Check its brackets and dotted keys.")
    if _ENDLESS_KEY.search(text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        found = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        advice = "Put expressions in straight quotes, and write decimals with a point."
        raise ModelError(f"{place}: not valid TOML: {error}: {checks.shorten(line)!r}. {advice}") from None


def loads(text: str, place: str = "scenario") -> Problem:
    """The problem in a TOML text. Any files that it names are sought from the working folder."""
    return _problem(text, place, Path())


def loads_saved(text: str, place: str) -> Problem:
    """The problem in the text that a saved result holds. That has all its numbers, and may name no file."""
    return _problem(text, place, None)


def _problem(text: str, place: str, folder: Path | None) -> Problem:
    if not isinstance(text, str):
        raise ModelError(f"{place}: expected TOML text, got {checks.shown(text)}. For a file, use load().")
    document = _parse_toml(text, place)
    try:
        for key in document:
            checks.known(key, ["model", "problem"], "top level", "table")
        model = _keywords(document, "model", Model)
        if "states" not in model:
            raise ModelError("[model] needs states, such as states = { S = 99, I = 1 }.")
        return Problem(Model(**with_files(model, folder)), **_keywords(document, "problem", Problem))
    except (ModelError, DataError) as error:
        raise type(error)(f"{place}: {error}") from None


def dumps(subject: Problem | Model) -> str:
    """The TOML text that `loads` turns back into this problem, or into a problem with this model."""
    import tomli_w

    if not isinstance(subject, Problem | Model):
        raise ModelError(f"dumps: expected a Problem or a Model, got a {type(subject).__name__}.")
    problem = subject.to_dict() if isinstance(subject, Problem) else {"model": subject}
    document = {"model": problem.pop("model").to_dict()}
    text = tomli_w.dumps(document | ({"problem": problem} if problem else {}))
    for space in _PASTED_SPACES:  # as escapes, which `loads` leaves alone
        text = text.replace(space, f"\\u{ord(space):04x}")
    return text


def _keywords(document: Keywords, name: str, constructor: type) -> Keywords:
    keywords: Keywords = checks.table(document.get(name), f"[{name}]")
    allowed = [key for key in inspect.signature(constructor).parameters if key != "model"]
    for key in keywords:
        checks.known(key, allowed, f"[{name}]", "key")
    return keywords
