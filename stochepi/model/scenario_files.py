"""The files that a scenario names, as in `{file = "doses.csv", column = "doses"}`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.subscripts import split_key
from stochepi.io.files import expanded
from stochepi.model.keywords import Keywords
from stochepi.model.values import group_labels


def with_files(model: Keywords, folder: Path | None) -> Keywords:
    """A model's keywords with the paths of its inputs taken from `folder`, and its other files read.

    With no folder, files are refused.
    """
    found = dict(model)
    for kind in ("inputs", "parameters", "states"):
        table = checks.table(model.get(kind), kind)
        for key, source in table.items():
            if not (isinstance(source, Mapping) and "file" in source):
                continue
            place = f"{kind}, {checks.shorten(key)!r}"
            if kind == "inputs":
                table[key] = _located(source, folder, place)
            elif "file" not in (labels := _labels(key, model, place))[0]:  # or else it gives a value for each label
                from stochepi.model.value_files import read_values

                table[key] = read_values(_located(source, folder, place), labels, place)
            found[kind] = table
    return found


def _located(source: Mapping[str, Any], folder: Path | None, place: str) -> dict[str, Any]:
    name = source["file"]
    if folder is None:
        raise ModelError(f"{place}: it names a file, which no saved result does. Save the result again.")
    if not isinstance(name, str):
        raise ModelError(f"{place}: file: expected a path in quotes, got {checks.shown(name)}.")
    try:
        path = folder / expanded(name)
        if not path.exists() and "\\" in name:  # as written on Windows
            path = folder / name.replace("\\", "/")
        is_file = path.is_file()  # a device or a pipe might never end
    except (OSError, ValueError):
        is_file = False
    if not is_file:
        raise ModelError(
            f"{place}: there is no file {checks.shown(name)}. Check the path, which counts from {str(folder)!r}."
        )
    return {**source, "file": str(path)}


def _labels(key: str, model: Keywords, place: str) -> list[list[str]]:
    """Those of each group in a key such as "C[age, age]", as text."""
    groups, labels = checks.table(model.get("groups"), "groups"), []
    for index in split_key(key, place)[1]:
        name = checks.known(index.name, groups, place, "group")
        own = group_labels(groups[name], f"group {name!r}")
        labels.append([str(label) for label in (range(own) if isinstance(own, int) else own)])
    if not labels:
        raise ModelError(f"{place}: only a name with groups is read from a file. For values over time, use inputs.")
    return labels
