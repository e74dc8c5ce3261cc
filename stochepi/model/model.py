"""The compartmental model that every verb takes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.groups import Family, Label
from stochepi.expressions.scope import Written
from stochepi.expressions.tokens import Source
from stochepi.model.keywords import Declaration, Keywords
from stochepi.model.labelled_values import LabelledValues
from stochepi.model.model_keywords import model_keywords, name_of, names_in_keys
from stochepi.model.parse_inputs import replacement
from stochepi.model.parse_model import parse_equations, with_constants
from stochepi.system.equations import Equations, start_variable

_REPLACEABLE = ("parameters", "states", "inputs")


class Model(Declaration):
    """A compartmental model, dx = (flows + drift) dt + noise dW in Ito's sense.

    Args:
        states: initial values, as numbers or expressions of parameters and other states.
        parameters: numbers, or expressions of other parameters.
        controls: (low, high) bounds, as numbers, expressions or inf.
        flows: transfers such as "S -> I: beta*S*I"; the rate is the total rate.
        drift: terms added to what the flows give.
        noise: for each Wiener process, its coefficient in each state. Or "demographic", by which flows move
            whole people at random; or "diffusion", the approximation to that for large numbers.
        observables: named expressions, usable in any other and reported with the states.
        events: {"at": time, "set": {state: expression}}, applied in list order; or with "when": condition in place
            of "at", each time that the condition turns true.
        history: the value before time 0 that `lag` reads.
        signed: states that may go below zero.
        groups: the labels of each group, or their count. A name such as "S[age]" then has an entry for each, and
            takes a list, an array, or a pandas or xarray object, which is aligned by label.
        inputs: tables over times or dates, which expressions read by name.
        start: the date of time 0. Time is then in days, and times may be given as dates.
        initial_time: the time at which the model has its initial values; see `from_time`.
        labels: long names, such as {"I": "Infectious (people)"}, for results and figures.

    The attributes `states` and `parameters` hold numbers, with a DataArray for a name that has groups, and `groups`
    holds labels. The others are as written.
    """

    states: Mapping[str, Any]
    parameters: Mapping[str, Any]
    controls: Mapping[str, tuple[Written, Written]]
    flows: tuple[str, ...]
    drift: Mapping[str, Written]
    noise: Mapping[str, Mapping[str, Written]] | str
    observables: Mapping[str, Written]
    events: tuple[Keywords, ...]
    history: Mapping[str, Written]
    signed: tuple[str, ...]
    groups: Mapping[str, tuple[Label, ...]]
    inputs: Mapping[str, Keywords]
    start: str | None
    initial_time: float
    labels: Mapping[str, str]
    _equations: Equations
    _parameters: Mapping[str, float]  # by entry

    def __init__(
        self,
        states: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        controls: Mapping[str, Iterable[Any]] | None = None,
        flows: Iterable[str] | None = None,
        drift: Mapping[str, Any] | None = None,
        noise: Mapping[str, Mapping[str, Any]] | str | None = None,
        observables: Mapping[str, Any] | None = None,
        events: Iterable[Keywords] | None = None,
        history: Mapping[str, Any] | None = None,
        signed: Iterable[str] | None = None,
        *,
        groups: Mapping[str, Iterable[Label] | int] | None = None,
        inputs: Mapping[str, Any] | None = None,
        start: Any = None,
        initial_time: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        given: dict[str, Any] = {"states": states, "parameters": parameters, "controls": controls}
        given |= {"flows": flows, "drift": drift}
        given |= {"noise": noise, "observables": observables, "events": events, "history": history, "signed": signed}
        given |= {"groups": groups, "inputs": inputs, "start": start, "initial_time": initial_time, "labels": labels}
        keywords, declared = model_keywords(given)
        self._declare(keywords)
        self._show(*parse_equations(keywords, declared, repr(self)))

    def _show(self, equations: Equations, parameters: Mapping[str, float]) -> None:
        """Keeps the equations, and sets the attributes that are not as written."""
        groups = equations.scope.groups
        self._set(_equations=equations, _parameters=parameters)
        self._set(groups=MappingProxyType(groups), initial_time=equations.clock.origin)
        for kind, numbers in (("states", equations.start), ("parameters", parameters)):
            names = map(name_of, self._keywords[kind])
            self._set(**{kind: LabelledValues(equations, names, numbers) if groups else MappingProxyType(numbers)})

    def replace(self, /, **values: Any) -> Model:
        """A copy with other parameters, initial values or inputs. New numbers compile nothing.

        A name with groups takes all its values, or one for all. `**{"I['40+']": 5}` sets a single entry.
        """
        if all(self._is_plain_change(name, value) for name, value in values.items()):
            return self._with_numbers({name: checks.number(value, name) for name, value in values.items()})
        return Model(**self._keywords_with(values))

    def _is_plain_change(self, name: str, value: object) -> bool:
        """Whether one number takes the place of another. On a later clock, that could bring back a past event."""
        family, constants = self._equations.families.get(name), self._equations.constants
        is_number = isinstance(value, float | int) and not isinstance(value, bool) and abs(value) < math.inf
        return is_number and family == Family(name) and constant_name(self, name) in constants and not self.initial_time

    def _with_numbers(self, numbers: Mapping[str, float]) -> Model:
        """The same equations with other constants, which spares a sweep the parsing of each of its scenarios."""
        copy, keywords = object.__new__(Model), dict(self._keywords)
        for kind in ("states", "parameters"):
            keywords[kind] = {key: numbers.get(key, value) for key, value in keywords[kind].items()}
        copy._declare(keywords)
        changes = {constant_name(self, name): number + 0.0 for name, number in numbers.items()}
        copy._show(*with_constants(self._equations, changes, self._parameters, repr(copy)))
        return copy

    def from_time(self, time: Any, /, **values: Any) -> Model:
        """The model whose clock stands at `time`, a number or a date, with the state and other `values` of `replace`.

        `t`, end times and horizons keep their meaning. Events up to and at that time are taken to have happened.
        """
        keywords = self._keywords_with(values)
        keywords["initial_time"] = self._equations.clock.time(time, "from_time")
        return Model(**keywords)

    def _keywords_with(self, values: Mapping[str, Any]) -> dict[str, Any]:
        keywords, scope = self.to_dict(), self._equations.scope
        kinds = {name_of(key): kind for kind in _REPLACEABLE for key in self._keywords[kind]}
        for key, value in values.items():
            named = scope.subscripted(key, "replace", kinds, "parameter or state")
            family, table = named.family, keywords[kinds[named.family.name]]
            if len(named.indices) < len(family.groups):
                table.pop(key, None)  # the last key of an entry is the one that counts
                table[key] = value
                continue
            old, *single_entries = names_in_keys(table)[family.name] if family.groups else [key]
            if kinds[family.name] == "inputs":
                value = replacement(table[old], value)
            if key == family.name and family.groups:  # a text keeps the indices of the declaration
                key = old if isinstance(value, str) else f"{family.name}[{', '.join(family.groups)}]"
            lines = ((key, value) if own == old else (own, x) for own, x in table.items() if own not in single_entries)
            keywords[kinds[family.name]] = dict(lines)
        return keywords

    def with_noise(self, noise: Mapping[str, Mapping[str, Source]] | str | None) -> Model:
        """A copy with other noise; None gives the deterministic model."""
        keywords = self.to_dict()
        keywords["noise"] = noise
        return Model(**keywords)

    @property
    def has_noise(self) -> bool:
        """Whether any noise is left with the present parameters."""
        return self._equations.has_noise

    def _repr_latex_(self) -> str:
        from stochepi.model.latex import typeset

        return typeset(self._equations)


def equations_of(model: Model) -> Equations:
    """The model as engines see it. A function, since every attribute of `Model` is a promise to users."""
    return model._equations  # noqa: SLF001 (this module's own class)


def numbers_of(model: Model) -> dict[str, float]:
    """The parameters and the initial values, by entry. The entries of a matrix have no names, and are left out."""
    return {**model._parameters, **equations_of(model).start}  # noqa: SLF001 (this module's own class)


def value_of(model: Model, entry: str) -> float:
    """One entry of a parameter or an initial value, which may be that of a matrix."""
    equations = equations_of(model)
    named = equations.scope.subscripted(entry, entry)
    if named.indices:
        raise ModelError(f"{entry!r} has several entries. Name one, as in {named.family.entries[0]}.")
    return equations.value(equations.scope.meaning(named.family, named.positions({}) or ()))


def pinned(model: Model, entries: Iterable[str]) -> Model:
    """A copy with numbers in place of these entries' formulas, so that each is a constant that can be varied."""
    return model.replace(**{entry: value_of(model, entry) for entry in entries})


def constant_name(model: Model, entry: str) -> str:
    """The name among the equations' constants of a pinned parameter or initial value."""
    return start_variable(entry).name if entry in equations_of(model).states else entry
