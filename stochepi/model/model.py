"""The compartmental model that every verb takes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.parser import Source
from stochepi.model.keywords import Declaration, Keywords, ranges, sources, texts
from stochepi.model.parse_model import EventKeywords, ModelKeywords, parse_equations
from stochepi.system.equations import Equations, start_variable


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
    events: tuple[Keywords, ...]
    history: Mapping[str, Source]
    signed: tuple[str, ...]
    _equations: Equations

    def __init__(
        self,
        states: Mapping[str, Source],
        parameters: Mapping[str, Source] | None = None,
        controls: Mapping[str, Iterable[Source]] | None = None,
        flows: Iterable[str] | None = None,
        drift: Mapping[str, Source] | None = None,
        noise: Mapping[str, Mapping[str, Source]] | str | None = None,
        observables: Mapping[str, Source] | None = None,
        events: Iterable[Keywords] | None = None,
        history: Mapping[str, Source] | None = None,
        signed: Iterable[str] | None = None,
    ) -> None:
        keywords = ModelKeywords(
            states=sources(states, "states"),
            parameters=sources(parameters, "parameters"),
            controls=ranges(controls, "controls"),
            flows=texts(flows, "flows"),
            drift=sources(drift, "drift"),
            noise=_noise(noise),
            observables=sources(observables, "observables"),
            events=[_event(event, f"event {k}") for k, event in enumerate(checks.items(events, "events"), 1)],
            history=sources(history, "history"),
            signed=texts(signed, "signed"),
        )
        self._declare(keywords)
        equations, values = parse_equations(keywords, repr(self))
        self._set(_equations=equations, states=equations.start, parameters=values)

    def replace(self, /, **values: Source) -> Model:
        """A copy with other parameters or initial values. New numbers compile nothing."""
        keywords = self.to_dict()
        for name, value in values.items():
            checks.known(name, [*self.parameters, *self.states], "replace", "parameter or state")
            keywords["states" if name in self.states else "parameters"][name] = value
        return Model(**keywords)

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
    """The parameters and the initial values, by name."""
    return {**model.parameters, **model.states}


def pinned(model: Model, names: Iterable[str]) -> Model:
    """A copy with numbers in place of these names' formulas, so that each is a constant that can be varied."""
    values = numbers_of(model)
    return model.replace(**{name: values[name] for name in names})


def constant_name(model: Model, name: str) -> str:
    """The name among the equations' constants of a pinned parameter or initial value."""
    return start_variable(name).name if name in model.states else name


def _noise(noise: Mapping[str, Mapping[str, Source]] | str | None) -> dict[str, dict[str, Source]] | str:
    if isinstance(noise, str):
        return checks.known(noise, ["demographic", "diffusion"], "noise", "kind")
    processes = checks.table(noise, "noise")
    return {process: sources(entries, f"noise {process!r}") for process, entries in processes.items()}


def _event(value: Keywords, place: str) -> EventKeywords:
    event = checks.table(value, place)
    for key in event:
        checks.known(key, ["at", "set"], place, "key")
    if len(event) < 2:
        raise ModelError(f'{place}: needs both "at" (a time) and "set" (new values of states).')
    return EventKeywords(at=checks.written(event["at"], place), set=sources(event["set"], place))
