"""A model's parameters and initial values as users read them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from stochepi.expressions.groups import Family
from stochepi.expressions.tree import Expr
from stochepi.system.equations import Equations
from stochepi.system.labelled_arrays import as_labelled


class LabelledValues(Mapping[str, Any]):
    """A number for each plain name, and a DataArray for each grouped one. That is made when it is asked for."""

    def __init__(self, equations: Equations, names: Iterable[str], numbers: Mapping[str, float]) -> None:
        self._equations, self._names, self._numbers = equations, dict.fromkeys(names), numbers

    def __getitem__(self, name: str) -> Any:
        if name in self._numbers:  # a plain name, or one entry such as "I['40+']"
            return self._numbers[name]
        if name not in self._names:
            raise KeyError(name)
        family = self._equations.families[name]
        return as_labelled(family, self._array(family))

    def __contains__(self, name: object) -> bool:
        return name in self._names or name in self._numbers

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))

    def _array(self, family: Family) -> Any:
        matrix = self._equations.scope.matrices.get(family.name)
        if matrix is None:
            return np.reshape([self._numbers[entry] for entry in family.entries], family.shape)
        values = np.zeros(family.shape)
        for positions, cell in matrix.items():
            values[positions] = self._equations.value(cell) if isinstance(cell, Expr) else cell
        return values
