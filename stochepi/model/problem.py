"""A control problem: a model, a cost and the rules of the game."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.scope import Written
from stochepi.expressions.tokens import Source
from stochepi.model.keywords import Declaration, ranges, texts
from stochepi.model.model import Model, equations_of
from stochepi.model.model_keywords import name_of
from stochepi.model.parse_problem import ProblemKeywords, parse_objective
from stochepi.model.values import source_of
from stochepi.system.objective import Objective


class Problem(Declaration):
    """Minimise the expected integral of `cost`, plus what is paid when the process stops.

    Args:
        model: the dynamics.
        cost: the running cost.
        terminal_cost: paid at `horizon`.
        horizon: when the process stops, as a time or a date; None for never.
        domain: (low, high) for some states; leaving it stops the process.
        exit_cost: paid on leaving `domain`.
        reflect: edges that turn the process back instead, as "S.high", or "S" for both.
        discount: the rate at which later costs count less.
        constraints: such as "Q <= Z", "integral(u) <= B", "final(x) == 0", "tau1 <= tau2"; and where paths
            differ, "probability(peak(C) > beds) <= 0.05" or "mean(integral(u)) <= B".
        decisions: (low, high) for parameters that the solver chooses.
        maximize: find the maximum instead.
        intervals: hold the controls constant on this many equal pieces.
    """

    model: Model
    cost: Source | None
    terminal_cost: Source | None
    horizon: Source | None
    domain: Mapping[str, tuple[Written, Written]]
    exit_cost: Source | None
    reflect: tuple[str, ...]
    discount: Source | None
    constraints: tuple[str, ...]
    decisions: Mapping[str, tuple[Written, Written]]
    maximize: bool
    intervals: int | None
    _objective: Objective

    def __init__(
        self,
        model: Model,
        cost: Source | None = None,
        terminal_cost: Source | None = None,
        horizon: Any = None,
        domain: Mapping[str, Iterable[Any]] | None = None,
        exit_cost: Source | None = None,
        reflect: Iterable[str] | None = None,
        discount: Source | None = None,
        constraints: Iterable[str] | None = None,
        decisions: Mapping[str, Iterable[Any]] | None = None,
        maximize: bool = False,
        intervals: int | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"Problem: the first argument is a Model, not a {type(model).__name__}.")
        if not isinstance(maximize, bool):
            raise ModelError(f"maximize: expected true or false, got {checks.shown(maximize)}.")
        scope = equations_of(model).scope
        keywords = ProblemKeywords(
            cost=_optional(cost, "cost"),
            terminal_cost=_optional(terminal_cost, "terminal_cost"),
            exit_cost=_optional(exit_cost, "exit_cost"),
            horizon=_optional(horizon, "horizon"),
            discount=_optional(discount, "discount"),
            domain=ranges(scope, domain, "domain", model.states, "state"),
            reflect=texts(reflect, "reflect"),
            constraints=texts(constraints, "constraints"),
            decisions=ranges(scope, decisions, "decisions", model.parameters, "parameter"),
            maximize=maximize,
            intervals=None if intervals is None else checks.count(intervals, "intervals", most=limits.INTERVALS),
        )
        self._declare({"model": model, **keywords})
        self._set(_objective=parse_objective(model, keywords))

    def replace(self, /, **values: Any) -> Problem:
        """A copy with other parameters, initial values or inputs, or with other keywords such as `horizon`.

        A name that the model declares always means the model's.
        """
        declared = [*self.model.parameters, *self.model.states, *map(name_of, self.model.inputs)]
        keywords, of_model = self.to_dict(), {}
        for name, value in values.items():
            if checks.known(name_of(name), [*declared, *self._keywords], "replace", "name") in declared:
                of_model[name] = value
            else:
                keywords[name_of(name)] = value
        if of_model:
            keywords["model"] = keywords["model"].replace(**of_model)
        return Problem(**keywords)


def objective_of(problem: Problem) -> Objective:
    """The problem as engines see it, beside `equations_of(problem.model)`."""
    return problem._objective  # noqa: SLF001 (this module's own class)


def _optional(source: Source | None, place: str) -> Source | None:
    return None if source is None else source_of(source, place)
