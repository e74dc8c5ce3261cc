"""What `stochepi simulate` prints: the statistics at the end time, and the shares of paths."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stochepi.cli.options import print_json
from stochepi.expressions.groups import Label, quoted
from stochepi.io.netcdf import DATE
from stochepi.montecarlo.program import Incident
from stochepi.numerics.arrays import Array
from stochepi.verbs.shares import interval_name, share_in_words

# Every entry of a variable is printed if it has no more than the first of these, as with ages in five-year bands.
# Otherwise only the second so many are, with the largest values.
_ALL_ENTRIES, _LARGEST_ENTRIES = 20, 5
_INCIDENTS = {
    Incident.LIMITED: "had a flow limited by its source",
    Incident.CUT: "were cut off at zero",
    Incident.OUTSIDE: "left the states that the policy was made for",
}


def print_simulation(result: xr.Dataset, random: bool, as_json: bool, files: list[str]) -> None:
    """Prints a result of `ensemble` if `random`, and else one of `simulate`."""
    last = result.isel(time=-1, drop=True)
    last = last if random else last.expand_dims(statistic=["value"])
    facts = {key: value for key, value in result.attrs.items() if key not in ("model", "outcomes")}
    if DATE in result.coords:
        facts["end_date"] = pd.Timestamp(result[DATE].values[-1]).isoformat().removesuffix("T00:00:00")
    if as_json:
        print_json(facts | _report(last) | {"files": files})
        return
    keys = ("method", "paths", "seed", "dt", "t_end")
    date = f" ({facts['end_date']})" if "end_date" in facts else ""
    print(", ".join(f"{key} {facts[key]}" for key in keys if key in facts) + date)
    _print_table(last)
    for line in _shares_in_words(last) if random else ():
        print(line)
    for incident, words in _INCIDENTS.items():
        if share := facts.get(incident.value):
            print(f"{share_in_words(share, facts.get(interval_name(incident.value)) if random else None)} {words}.")


def _report(last: xr.Dataset) -> dict[str, Any]:
    """For `--json`. JSON's keys are text, so `groups` lists the labels as they are."""
    shares = {str(name): {k: v for k, v in last[name].attrs.items() if "share" in k} for name in last}
    report: dict[str, Any] = {
        "final": {str(name): nested(last[name]) for name in last},
        "shares": {name: found for name, found in shares.items() if found},
    }
    if groups := {str(dim): last[dim].values.tolist() for dim in last.dims if dim != "statistic"}:
        report["groups"] = groups
    return report


def nested(array: xr.DataArray) -> Any:
    """A labelled array as tables by label, one inside another."""

    def table(values: Any, labels: Sequence[Sequence[object]]) -> Any:
        if not labels:
            return values
        return {label: table(row, labels[1:]) for label, row in zip(labels[0], values, strict=True)}

    return table(array.values.tolist(), [array[dim].values.tolist() for dim in array.dims])


def _entries(variable: xr.DataArray) -> tuple[Mapping[int, str], Array]:
    """The names of the entries to print, by position, and all values over (statistic, entry)."""
    values = variable.values.reshape(variable.sizes["statistic"], -1)
    if variable.ndim == 1:
        return {0: str(variable.name)}, values
    labels = list(itertools.product(*(variable[dim].values.tolist() for dim in variable.dims[1:])))
    shown: Sequence[int] = range(len(labels))
    if len(labels) > _ALL_ENTRIES:
        shown = np.argsort(-values[0], kind="stable")[:_LARGEST_ENTRIES].tolist()
    return {k: f"{variable.name}[{', '.join(map(_printable, labels[k]))}]" for k in shown}, values


def _printable(label: Label) -> str:
    """As `--set` takes it, unless it holds a character that a terminal would obey."""
    return quoted(label) if str(label).isprintable() else repr(label)


def _print_table(last: xr.Dataset) -> None:
    rows: dict[str, Array] = {}
    shortened = []
    for variable in last.data_vars.values():
        names, values = _entries(variable)
        rows |= {name: values[:, k] for k, name in names.items()}
        if len(names) < values.shape[1]:
            shortened.append(f"{variable.name} ({values.shape[1]:,})")
    print(pd.DataFrame(rows, last.indexes["statistic"]).T.to_string(float_format="{:.5g}".format))
    if shortened:
        print(f"These are the {_LARGEST_ENTRIES} largest entries of {', '.join(shortened)}. --json and --out give all.")


def _shares_in_words(last: xr.Dataset) -> Iterator[str]:
    for name, variable in last.data_vars.items():
        attrs, is_grouped = variable.attrs, variable.ndim > 1
        if "share_interval" in attrs:
            entries, values = _entries(variable)
            ends = [last[f"{name}.{end}"].values.ravel() for end in ("low", "high")] if is_grouped else None
            for k, entry in entries.items():
                interval = (ends[0][k], ends[1][k]) if ends else attrs["share_interval"]
                yield f"{entry} is 1 on {share_in_words(values[0, k], interval)}."
        if (share := attrs.get("defined_share", 1)) < 1 and is_grouped:
            yield f"The entries of {name} are defined on as few as {share_in_words(share, None)}."
        elif share < 1:
            yield f"{name} is defined on {share_in_words(share, attrs['defined_share_interval'])}."
