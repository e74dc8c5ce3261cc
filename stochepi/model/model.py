"""The compartmental model that every verb takes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.tree import TIME, ZERO, Expr, evaluate, substitute
from stochepi.model.keywords import Source, Written, frozen
from stochepi.system.equations import Equations, lags_in, parse_equations, start_name


class Model(Written):
    """A compartmental model, dx = (flows + drift) dt + noise dW in Ito's sense.

    Args:
        states: initial values, as numbers or expressions of parameters and other states.
        parameters: numbers, or expressions of other parameters.
        controls: (low, high) bounds, as numbers, expressions or inf.
        flows: transfers such as "S -> I: beta*S*I"; the rate is the total rate.
        drift: terms added to what the flows give.
        noise: for each Wiener process, its coefficient in each state; or "demographic".
        observables: named expressions, usable in any other and reported with the states.
        events: {"at": time, "set": {state: expression}}, applied in list order.
        history: the value before time 0 that `lag` reads.
        signed: states that may go below zero.

    The attributes `states` and `parameters` hold numbers; the others are as written.
    """

    states: Mapping[str, float]
    parameters: Mapping[str, float]
    controls: Mapping[str, tuple[Source, Source]]
    flows: tuple[str, ...]
    drift: Mapping[str, Source]
    noise: Mapping[str, Mapping[str, Source]] | str
    observables: Mapping[str, Source]
    events: tuple[Mapping[str, Any], ...]
    history: Mapping[str, Source]
    signed: tuple[str, ...]
    _equations: Equations
    _constants: Mapping[str, float]

    def __init__(
        self,
        states: Mapping[str, Source],
        parameters: Mapping[str, Source] | None = None,
        controls: Mapping[str, Iterable[Source]] | None = None,
        flows: Iterable[str] | None = None,
        drift: Mapping[str, Source] | None = None,
        noise: Mapping[str, Mapping[str, Source]] | str | None = None,
        observables: Mapping[str, Source] | None = None,
        events: Iterable[Mapping[str, Any]] | None = None,
        history: Mapping[str, Source] | None = None,
        signed: Iterable[str] | None = None,
    ) -> None:
        spec = {
            "states": _sources(states, "states"),
            "parameters": _sources(parameters, "parameters"),
            "controls": ranges(controls, "controls"),
            "flows": texts(flows, "flows"),
            "drift": _sources(drift, "drift"),
            "noise": checks.known(noise, ["demographic"], "noise", "kind")
            if isinstance(noise, str)
            else {w: _sources(column, f"noise {w!r}") for w, column in checks.table(noise, "noise").items()},
            "observables": _sources(observables, "observables"),
            "events": [_event(e, f"event {k}") for k, e in enumerate(checks.items(events, "events"), 1)],
            "history": _sources(history, "history"),
            "signed": texts(signed, "signed"),
        }
        equations = parse_equations(spec)
        constants = _constants(spec, equations)
        meanings = equations.scope.meanings

        def values(trees: Mapping[str, Expr], kind: str) -> Any:
            return frozen({k: checks.number(evaluate(v, constants), f"{kind} {k!r}") for k, v in trees.items()})

        self._freeze(
            spec,
            parameters=values({name: meanings[name] for name in parameters or {}}, "parameter"),
            states=values(equations.initial, "initial value of"),
            _equations=equations,
            _constants=frozen(constants),
        )
        self._check_values()

    def replace(self, /, **values: Source) -> Model:
        """A copy with other parameters or initial values. New numbers compile nothing."""
        spec = self.to_dict()
        for name, value in values.items():
            checks.known(name, [*self.parameters, *self.states], "replace", "parameter or state")
            spec["states" if name in self.states else "parameters"][name] = value
        return Model(**spec)

    def with_noise(self, noise: Mapping[str, Mapping[str, Source]] | str | None) -> Model:
        """A copy with other noise; None gives the deterministic model."""
        spec = self.to_dict()
        spec["noise"] = noise
        return Model(**spec)

    @property
    def has_noise(self) -> bool:
        """Whether any noise is left with the present parameters."""
        terms = (tree for column in self._equations.diffusion for tree in column.values())
        return any(substitute(tree, self._constants) is not ZERO for tree in terms)

    @property
    def _numbers(self) -> dict[str, float]:
        """The parameters and the initial values, by name."""
        return {**self.parameters, **self.states}

    def _pinned(self, names: Iterable[str]) -> Model:
        """A copy with numbers in place of these names' formulas, so that each is a constant that can be varied."""
        values = self._numbers
        return self.replace(**{name: values[name] for name in names})

    def _value(self, tree: Expr) -> float:
        """The value of an expression of parameters, and of states and time at the start."""
        return float(evaluate(tree, {**self._constants, **self.states, TIME.name: 0.0}))

    def _check_values(self) -> None:
        equations = self._equations
        for name, value in self.states.items():
            if value < 0 and name not in equations.signed:
                raise ModelError(
                    f'initial value of {name!r}: {value:g} is negative. If it is no compartment, add signed=["{name}"].'
                )
        for name, ends in equations.bounds.items():
            if not lags_in(ends):
                low, high = map(self._value, ends)
                if not low <= high or low == math.inf or high == -math.inf:
                    raise ModelError(f"bounds of {name!r}: ({low:g}, {high:g}) is empty. Give (low, high).")
        for event in equations.events:
            if not self._value(event.at) >= 0:
                raise ModelError(f"{event.place}: its time is {self._value(event.at):g}. Time starts at 0.")
        self._check_delays(equations.places())

    def _check_delays(self, places: Iterable[tuple[str, Expr]]) -> None:
        for place, tree in places:
            for lag in lags_in([tree]):
                if not 0 <= (delay := self._value(lag.args[1])) < math.inf:
                    raise ModelError(f"{place}: the delay is {delay:g}. A delay is zero or more.")

    def _repr_latex_(self) -> str:
        from stochepi.model.latex import latex

        return latex(self._equations)


def _sources(value: Any, place: str) -> dict[str, Source]:
    return {k: checks.written(v, f"{place}, {k!r}") for k, v in checks.table(value, place).items()}


def ranges(value: Any, place: str) -> dict[str, list[Source]]:
    """A table of (low, high) pairs, as written."""
    return {
        name: [checks.written(end, f"{place}, {name!r}") for end in checks.pair(ends, f"{place}, {name!r}")]
        for name, ends in checks.table(value, place).items()
    }


def texts(value: Any, place: str) -> list[str]:
    """A list of texts."""
    entries = checks.items(value, place)
    for entry in entries:
        if not isinstance(entry, str):
            raise ModelError(f"{place}: expected text in quotes, got {checks.shorten(repr(entry))}.")
    return entries


def _event(value: Any, place: str) -> dict[str, Any]:
    event = checks.table(value, place)
    if len({checks.known(key, ["at", "set"], place, "key") for key in event}) < 2:
        raise ModelError(f'{place}: needs both "at" (a time) and "set" (new values of states).')
    return {"at": checks.written(event["at"], place), "set": _sources(event["set"], place)}


def _constants(spec: Mapping[str, Any], equations: Equations) -> dict[str, float]:
    scope = equations.scope
    own = {k: v for k, v in spec["parameters"].items() if scope.meanings[k].name == k}
    own |= {start_name(k): v for k, v in spec["states"].items() if equations.initial[k].name == start_name(k)}
    return {name: scope.parse(source, name).value for name, source in own.items()}
