"""Scenario files: TOML with a [model] and a [problem] table. The catalogue is a folder of them."""

import inspect
import re
import tomllib
from pathlib import Path

from stochepi import checks, limits
from stochepi.catalogue import entries
from stochepi.errors import ModelError
from stochepi.io.files import PathLike
from stochepi.io.text import decode, read_bytes
from stochepi.model.keywords import Keywords
from stochepi.model.model import Model
from stochepi.model.problem import Problem


def load(name_or_path: PathLike) -> Problem:
    """The problem in a TOML file, or the catalogue entry of that name."""
    return loads(scenario_text(name_or_path), str(name_or_path))


def scenario_text(name_or_path: PathLike) -> str:
    """The text of a scenario. A file takes precedence over a catalogue entry of the same name."""
    path, catalogue = Path(name_or_path), entries()
    if not path.is_file():
        if str(name_or_path) not in catalogue:
            advice = "Check the path." if path.suffix else checks.hint(name_or_path, catalogue)
            raise ModelError(f"{name_or_path}: no such file or catalogue entry. {advice}")
        path = catalogue[str(name_or_path)]
    content = read_bytes(path, limits.SCENARIO_BYTES, ModelError)
    return decode(content, str(path), ModelError)[0]


def _parse_toml(text: str, place: str) -> Keywords:
    """The tables of a TOML text."""
    try:
        # Text copied from a page or a word processor brings code fences and spaces that TOML does not know.
        text = re.sub(r"\A\s*```\w*|```\s*\Z", "", text)
        return tomllib.loads(re.sub("[\u00a0\u202f]", " ", text).replace("\u200b", ""))
    except RecursionError:
        raise ModelError(f"{place}: nested too deeply for a scenario.") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        advice = "Put expressions in straight quotes, and write decimals with a point."
        raise ModelError(f"{place}: not valid TOML: {error}: {checks.shorten(line)!r}. {advice}") from None


def loads(text: str, place: str = "scenario") -> Problem:
    """The problem in a TOML text."""
    document = _parse_toml(text, place)
    try:
        for key in document:
            checks.known(key, ["model", "problem"], "top level", "table")
        model = _keywords(document, "model", Model)
        if "states" not in model:
            raise ModelError("[model] needs states, such as states = { S = 99, I = 1 }.")
        return Problem(Model(**model), **_keywords(document, "problem", Problem))
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def dumps(subject: Problem | Model) -> str:
    """The TOML text that `loads` turns back into this problem, or into a problem with this model."""
    import tomli_w

    problem = subject.to_dict() if isinstance(subject, Problem) else {"model": subject}
    document = {"model": problem.pop("model").to_dict()}
    return tomli_w.dumps(document | ({"problem": problem} if problem else {}))


def _keywords(document: Keywords, name: str, constructor: type) -> Keywords:
    keywords: Keywords = checks.table(document.get(name), f"[{name}]")
    allowed = [key for key in inspect.signature(constructor).parameters if key != "model"]
    for key in keywords:
        checks.known(key, allowed, f"[{name}]", "key")
    return keywords
