"""A model's inputs: tables over time, held or interpolated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.clock import Clock
from stochepi.expressions.groups import Family
from stochepi.expressions.tree import Expr, apply, array_leaf
from stochepi.expressions.variables import TIME
from stochepi.system.equations import Table


def input_keywords(family: Family, value: Any, clock: Clock, place: str) -> dict[str, Any]:
    """An input as the model's keywords hold it: plain lists, with the values over (time, *groups)."""
    table = checks.table(value, place)
    times, values = clock.times(table.get("times"), place), np.asarray(table.get("values"), float)
    if values.shape != (len(times), *family.shape):
        raise ModelError(f"{place}: the shape is wrong. Give a value for each time.")
    between = checks.known(table.get("between", "held"), ["held", "linear"], place, "between")
    return {"times": times.tolist(), "values": values.tolist(), "between": between}


def input_trees(family: Family, keywords: Mapping[str, Any], clock: Clock, place: str) -> tuple[dict[str, Expr], Table]:
    """The tree of each entry of an input, and how far the input reaches."""
    times, op = keywords["times"], "interpolated" if keywords["between"] == "linear" else "held"
    columns = np.reshape(keywords["values"], (len(times), -1)).T
    trees = [apply(op, array_leaf(times), array_leaf(column), TIME + clock.offset) for column in columns]
    return dict(zip(family.entries, trees, strict=True)), Table(times[-1])
