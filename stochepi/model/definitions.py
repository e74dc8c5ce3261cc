"""What a model's names mean: its parameters, inputs, initial values and observables, written out."""

import dataclasses
import graphlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from stochepi.errors import ModelError
from stochepi.expressions.clock import ORIGIN
from stochepi.expressions.groups import Positions
from stochepi.expressions.parser import REPRODUCTION
from stochepi.expressions.scope import Assignment, Scope, Written
from stochepi.expressions.templates import Matrix
from stochepi.expressions.tokens import mentioned
from stochepi.expressions.tree import ZERO, Expr, substitute, var
from stochepi.expressions.variables import TIME
from stochepi.frozen import FrozenDict
from stochepi.model.model_keywords import ModelKeywords, name_of, names_in_keys
from stochepi.model.parse_inputs import input_trees
from stochepi.system.equations import Table, start_variable


class Definitions:
    """Gives each name its meaning, after those that it uses.

    A number that can change without compiling stays a name, and goes to `constants`. The entries of a matrix are
    too many for that, and are numbers in the trees, except for any that has a key of its own.
    """

    def __init__(self, keywords: ModelKeywords, declared: Scope) -> None:
        self.keywords, self.families = keywords, declared.families
        self.states, self.controls, self.observables = (
            self.entries_of(names_in_keys(table))
            for table in (keywords["states"], keywords["controls"], keywords["observables"])
        )
        varying = [*self.states, *self.controls, *self.observables]
        self.meanings = {name: var(name) for name in varying}
        self.matrices: dict[str, Matrix] = {}
        self.scope = dataclasses.replace(
            declared, meanings=self.meanings, varying=frozenset(varying), matrices=self.matrices
        )
        self.numbers: dict[str, float] = {}  # by entry, for the parameters and initial values that are plain numbers
        self.parameters: list[str] = []  # the entries that have names of their own
        self.tables: dict[str, Table] = {}
        self._define_inputs()
        self._define_parameters()
        self.initial = self._initial_values()
        self.waiting = self._after_flows()  # the observables that need the flows, and have no meaning yet
        self._define_observables(self.scope, names_in_keys(keywords["observables"]).keys() - self.waiting)

    @property
    def constants(self) -> dict[str, float]:
        """The plain numbers, by the names of their variables, in declared order."""
        constants = {name: self.numbers[name] for name in self.parameters if name in self.numbers}
        constants |= {start_variable(name).name: self.numbers[name] for name in self.states if name in self.numbers}
        return constants | ({ORIGIN.name: self.scope.clock.origin} if self.scope.clock.origin else {})

    def entries_of(self, names: Collection[str]) -> list[str]:
        """Those of some declared names."""
        return [entry for name in names for entry in self.families[name].entries]

    def finished(self, reproduction: Callable[[Sequence[str], str], Expr]) -> Scope:
        """The scope of all the names, now that the reproduction number can be had."""
        self._define_observables(dataclasses.replace(self.scope, reproduction=reproduction), self.waiting)
        return dataclasses.replace(self.scope, meanings=FrozenDict(self.meanings), matrices=FrozenDict(self.matrices))

    def _define_inputs(self) -> None:
        for key, table in self.keywords["inputs"].items():
            name = name_of(key)
            trees, self.tables[name] = input_trees(self.families[name], table, self.scope.clock, f"input {name!r}")
            self.meanings |= trees

    def _define_parameters(self) -> None:
        table, named = self.keywords["parameters"], {}
        for name, keys in _in_order(table, "parameters"):
            family, trees = self.families[name], {}
            if len(family.groups) > 1:
                cells: dict[Positions, float | Expr] = {}
                for key in keys:
                    line = self._line(self.scope, key, table[key], "parameter")
                    for positions, value in line.cells(zeros=key != keys[0]):
                        cells[positions] = self.scope.fixed(value, line.place) if isinstance(value, Expr) else value
                        if not line.own:
                            trees[family.entry(positions)] = tree = line.trees()[family.entry(positions)]
                            cells[positions] = self._named(family.entry(positions), tree, var)
                self.matrices[name] = FrozenDict(pair for pair in cells.items() if pair[1] not in (0, ZERO))
            else:
                trees = self._fixed_trees(self.scope, keys, table, "parameter")
            self.meanings |= {entry: self._named(entry, tree, var) for entry, tree in trees.items()}
            named[name] = list(trees)
        self.parameters = [entry for name in names_in_keys(table) for entry in named[name]]

    def _initial_values(self) -> dict[str, Expr]:
        """They may read each other, and the inputs as they are at the start."""
        table, meanings = self.keywords["states"], dict(self.meanings)
        for entry in self.entries_of(self.tables):
            meanings[entry] = substitute(meanings[entry], {TIME.name: 0, ORIGIN.name: self.scope.clock.origin})
        at_start = dataclasses.replace(self.scope, meanings=meanings)
        for _, keys in _in_order(table, "initial values"):
            trees = self._fixed_trees(at_start, keys, table, "initial value of")
            meanings |= {entry: self._named(entry, tree, start_variable) for entry, tree in trees.items()}
        return {name: meanings[name] for name in self.states}

    def _after_flows(self) -> set[str]:
        table, waiting = self.keywords["observables"], {REPRODUCTION} - self.families.keys()
        for name, keys in _in_order(table, "observables"):
            if any(waiting & _mentioned(table[key]) for key in keys):
                waiting.add(name)
        return waiting - ({REPRODUCTION} - self.families.keys())

    def _define_observables(self, scope: Scope, names: Collection[str]) -> None:
        table = self.keywords["observables"]
        for name, keys in _in_order(table, "observables"):
            for key in keys if name in names else ():
                self.meanings |= self._line(scope, key, table[key], "observable").trees()

    def _fixed_trees(self, scope: Scope, keys: list[str], table: Mapping[str, Written], kind: str) -> dict[str, Expr]:
        trees: dict[str, Expr] = {}
        for key in keys:
            line = self._line(scope, key, table[key], kind)
            trees |= {entry: scope.fixed(tree, line.place) for entry, tree in line.trees().items()}
        return trees

    def _line(self, scope: Scope, key: str, value: Written, kind: str) -> Assignment:
        place = f"{kind} {key!r}"
        return Assignment.of(scope, scope.subscripted(key, place), value, place)

    def _named(self, entry: str, tree: Expr, variable: Callable[[str], Expr]) -> Expr:
        """The meaning of an entry: its formula, or if that is a plain number a variable that holds it."""
        if tree.op != "num":
            return tree
        self.numbers[entry] = tree.value
        return variable(entry)


def _in_order(table: Mapping[str, Written], place: str) -> Iterator[tuple[str, list[str]]]:
    """The names with their keys, each after those that its definition uses."""
    keys, graph = names_in_keys(table), {}
    for name, own in keys.items():
        graph[name] = sorted(set[str]().union(*(_mentioned(table[key]) for key in own)) & keys.keys())
    try:
        return ((name, keys[name]) for name in list(graphlib.TopologicalSorter(graph).static_order()))
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ModelError(f"{place}: defined in a circle ({circle}). Write one of them out.") from None


def _mentioned(value: Any) -> set[str]:
    if isinstance(value, list):
        return set[str]().union(*(_mentioned(item) for item in value if not isinstance(item, float)))
    return mentioned(value)
