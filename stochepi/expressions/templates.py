"""Expressions with indices. A template is a tree with holes, and gives a plain tree for each value of its indices.

A sum becomes one node, whose weights are the entries of any matrix among its factors. Only the entries that are not
zero are visited, so a sparse matrix costs no more than those.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.expressions.clock import Clock
from stochepi.expressions.groups import Family, Label, Positions
from stochepi.expressions.subscripts import Binding, Index, Indices, Member, Subscripted, located, merged
from stochepi.expressions.tree import ONE, ZERO, Expr, apply, num, weighted_sum
from stochepi.expressions.variables import TIME, internal, label_of
from stochepi.frozen import FrozenDict

Matrix = Mapping[Positions, float | Expr]  # the entries that are not zero, of a parameter with several groups
# For each state of a written route: what the route adds to it, and the entries that it may be.
RouteEnds = Sequence[tuple[int, tuple[str, ...]]]
RouteRate = Callable[[RouteEnds], Expr | None]

# These stand in a tree until a factor of zero or a `where` removes them. If none does, the expression is refused.
_OUT_OF_GROUP, _NOT_FINITE = internal("beyond"), internal("infinite")


@dataclass(frozen=True)
class Names:
    """What each name stands for, and which of the underlying names change with time."""

    meanings: Mapping[str, Expr]  # by entry, for all but the matrices
    varying: frozenset[str] = field(default_factory=frozenset)
    groups: Mapping[str, tuple[Label, ...]] = field(default_factory=FrozenDict)
    families: Mapping[str, Family] = field(default_factory=FrozenDict)
    matrices: Mapping[str, Matrix] = field(default_factory=FrozenDict)
    clock: Clock = field(default_factory=Clock)
    # What needs the flows is supplied only where it may be used: the rate along a route, or None if no flow takes
    # it; and the reproduction number of some states, for a place.
    route_rate: RouteRate | None = None
    reproduction: Callable[[Sequence[str], str], Expr] | None = None

    @functools.cached_property
    def moving(self) -> frozenset[str]:
        """The varying names, and the time."""
        return self.varying | TIME.names

    @functools.cached_property
    def members(self) -> Mapping[str, tuple[Member, ...]]:
        """What an index of each group stands for in turn."""
        return FrozenDict({name: tuple(map(Member, itertools.count(), own)) for name, own in self.groups.items()})

    def meaning(self, family: Family, positions: Positions) -> Expr:
        """The tree of one entry."""
        if family.name not in self.matrices:
            return self.meanings[family.entry(positions)]
        cell = self.matrices[family.name].get(positions, ZERO)
        return cell if isinstance(cell, Expr) else num(cell)

    def bindings(self, indices: Indices, place: str) -> Iterator[dict[str, Member]]:
        """Every way to give some indices their labels, with the last running fastest."""
        members = [self.members[group] for group in indices.values()]
        if (count := math.prod(map(len, members))) > limits.TERMS:
            raise _too_many(place, count)
        return (dict(zip(indices, chosen, strict=True)) for chosen in itertools.product(*members))

    def forbid(self, tree: Expr, names: frozenset[str], place: str, allowed: str) -> None:
        """Refuse a tree that uses any of `names`."""
        for name in sorted(tree.names & names):
            raise ModelError(f"{place}: cannot depend on {label_of(name)!r}; use {allowed}.")


class Template:
    """The holes of one expression, and the trees that it has given so far."""

    def __init__(self, names: Names, place: str) -> None:
        self.names, self.place = names, place
        self._indices: dict[Expr, Indices] = {}  # of each node that has a hole in it
        self._fillers: dict[Expr, Callable[[Binding], Expr]] = {}
        self._matrices: dict[Expr, Subscripted] = {}
        self._filled: dict[tuple[object, ...], Expr] = {}  # by a node, and then the Member of each of its indices
        self._cells: dict[tuple[Expr | str, ...], dict[Positions, list[Positions]]] = {}
        self._has_faults, self._terms = False, 0

    def indices(self, tree: Expr) -> Indices:
        """The indices that a tree leaves open."""
        return self._indices.get(tree, {})

    def hole(self, indices: Indices, fill: Callable[[Binding], Expr]) -> Expr:
        """What stands for `fill(binding)` until its indices are bound."""
        if not indices:
            return fill({})
        hole = internal(f"hole{len(self._fillers)}")
        self._indices[hole], self._fillers[hole] = indices, fill
        return hole

    def combine(self, op: str, *args: Expr) -> Expr:
        """An operation on trees that may have holes."""
        tree = apply(op, *args)
        if tree.args and tree not in args and (indices := merged(map(self.indices, args), self.place)):
            self._indices[tree] = indices
        return tree

    def entry(self, entries: Subscripted) -> Expr:
        """A name with its indices."""

        def fill(binding: Binding) -> Expr:
            positions = entries.positions(binding)
            return self._fault(_OUT_OF_GROUP) if positions is None else self.names.meaning(entries.family, positions)

        hole = self.hole(entries.indices, fill)
        is_shifted = any(isinstance(index, Index) and index.shift for index in entries.places)
        if entries.indices and entries.family.name in self.names.matrices and not is_shifted:
            self._matrices[hole] = entries
        return hole

    def total(self, body: Expr, over: Indices) -> Expr:
        """The sum of a tree over some indices."""
        outside, inside, matrices = ONE, ONE, []
        for op, factor in self._factors(body):
            if over.keys().isdisjoint(self.indices(factor)):
                outside = self.combine(op, outside, factor)
            elif op == "*" and factor in self._matrices:
                matrices.append(self._matrices[factor])
            else:
                inside = self.combine(op, inside, factor)

        def fill(bound: Binding) -> Expr:
            weights, terms = [], []
            for binding in self.nonzero(body, over, bound):
                weight, term = 1.0, self.filled(inside, binding)
                for entries in matrices:
                    cell = self.names.matrices[entries.family.name].get(entries.positions(binding) or (), 0.0)
                    number, rest = _split_number(cell) if isinstance(cell, Expr) else (cell, ONE)
                    weight, term = weight * number, term if rest is ONE else rest * term
                weights.append(weight)
                terms.append(term)
            return weighted_sum(weights, terms)

        return self.combine("*", outside, self.hole(self._without(over, inside, *matrices), fill))

    def extreme(self, op: str, body: Expr, over: Indices) -> Expr:
        """The "min" or "max" of a tree over some indices."""

        def fill(bound: Binding) -> Expr:
            trees = [self.filled(body, {**bound, **own}) for own in self.names.bindings(over, self.place)]
            self._count(len(trees))
            while len(trees) > 1:  # in pairs, which keeps the tree shallow
                pairs = zip(trees[::2], trees[1::2], strict=False)
                trees = [*(apply(op, a, b) for a, b in pairs), *trees[len(trees) // 2 * 2 :]]
            return trees[0]

        return self.hole(self._without(over, body), fill)

    def nonzero(self, tree: Expr, over: Indices, bound: Binding) -> list[dict[str, Member]]:
        """`bound` with each binding of some more indices, in order, but for those at which a matrix makes `tree` 0."""
        members = [self.names.members[group] for group in over.values()]
        needed = self._matrices_needed(tree, over)
        if needed is None:
            bindings = [{**bound, **own} for own in self.names.bindings(over, self.place)]
        else:
            found = set[Positions]().union(*(self._cells_of(hole, over, bound) for hole in needed))
            bindings = [dict(bound) for _ in found]
            for binding, positions in zip(bindings, sorted(found), strict=True):
                binding.update(zip(over, map(tuple.__getitem__, members, positions), strict=True))
        self._count(len(bindings))
        return bindings

    def filled(self, tree: Expr, binding: Binding) -> Expr:
        """A tree with its indices bound."""
        indices = self._indices.get(tree)
        if indices is None:
            return tree
        key = (tree, *map(binding.__getitem__, indices))
        result = self._filled.get(key)
        if result is None:
            if tree.args:
                args = [self.filled(arg, binding) for arg in tree.args]
                result = apply(tree.op, *args)
                if not math.isfinite(result.value) and all(math.isfinite(arg.value) for arg in args):
                    result = self._fault(_NOT_FINITE)
            else:
                result = self._fillers[tree](binding)
            self._filled[key] = result
        return result

    def checked(self, tree: Expr, binding: Binding) -> Expr:
        """`filled`, refused if it still reads beyond a group or divides by a matrix's zero."""
        result = self.filled(tree, binding)
        check_size(result, self.place)
        if self._has_faults and _OUT_OF_GROUP.name in result.names:
            raise ModelError(
                f"{located(self.place, binding)}: a shifted index leaves its group. "
                "Leave that term out with a condition on the index, as in (a > 0)*I[a - 1]."
            )
        if self._has_faults and _NOT_FINITE.name in result.names:
            raise ModelError(
                f"{located(self.place, binding)}: a term is not a finite number. "
                "Leave it out with where(), as in where(i != j, 1/distance[i, j], 0)."
            )
        return result

    def _fault(self, mark: Expr) -> Expr:
        self._has_faults = True
        return mark

    def _count(self, terms: int) -> None:
        self._terms += terms
        if self._terms > limits.TERMS:
            raise _too_many(self.place, self._terms)

    def _without(self, over: Indices, tree: Expr, *entries: Subscripted) -> Indices:
        indices = merged([self.indices(tree), *(own.indices for own in entries)], self.place)
        return {name: group for name, group in indices.items() if name not in over}

    def _factors(self, tree: Expr, op: str = "*") -> list[tuple[str, Expr]]:
        """Those of a product, each with its operator."""
        if tree.op not in ("*", "/") or tree not in self._indices:
            return [(op, tree)]
        return self._factors(tree.args[0], op) + self._factors(tree.args[1], "*" if tree.op == op else "/")

    def _matrices_needed(self, tree: Expr, over: Indices) -> list[Expr] | None:
        """Some matrices that each have all these indices, and are all zero only where `tree` is; or None."""
        if tree in self._matrices:
            return [tree] if over.keys() <= self.indices(tree).keys() else None
        if tree not in self._indices or tree.op not in ("*", "/", "+", "-", "neg"):
            return None
        first = self._matrices_needed(tree.args[0], over)
        if tree.op in ("/", "neg"):
            return first
        second = self._matrices_needed(tree.args[1], over)
        return (first or second) if tree.op == "*" else (first and second and first + second)

    def _cells_of(self, hole: Expr, over: Indices, bound: Binding) -> list[Positions]:
        """The positions of the indices `over` at which a matrix is not zero, given its other indices."""
        entries = self._matrices[hole]
        others = [name for name in entries.indices if name not in over]
        if (hole, *over) not in self._cells:
            axis_of = {index.name: axis for axis, index in enumerate(entries.places) if isinstance(index, Index)}
            given, wanted = [axis_of[name] for name in others], [axis_of[name] for name in over]
            rows = self._cells[hole, *over] = defaultdict(list)
            for cell in self.names.matrices[entries.family.name]:
                rows[tuple(map(cell.__getitem__, given))].append(tuple(map(cell.__getitem__, wanted)))
        return self._cells[hole, *over][tuple(bound[name].position for name in others)]


@dataclass(frozen=True)
class Formula:
    """A parsed expression, which may have indices."""

    template: Template
    root: Expr

    @property
    def indices(self) -> Indices:
        """Those that it leaves open."""
        return self.template.indices(self.root)

    def bound_by(self, indices: Indices) -> "Formula":
        """Itself, if it leaves no other indices open than these, and agrees on their groups."""
        place = self.template.place
        for name in merged([indices, self.indices], place).keys() - indices.keys():
            known = f", or use {' or '.join(map(repr, indices))}" if indices else ""
            raise ModelError(
                f"{place}: the index {name!r} is not bound. Add over it, as in sum(... for {name}){known}; "
                "or put a label in quotes."
            )
        return self

    def at(self, binding: Binding) -> Expr:
        """Its tree for these values of its indices."""
        return self.template.checked(self.root, binding)

    def nonzero(self, over: Indices) -> list[dict[str, Member]]:
        """The bindings of some indices, in order, but for those at which a matrix makes it zero."""
        return self.template.nonzero(self.root, over, {})


def check_size(tree: Expr, place: str) -> None:
    """Refuses a tree that has outgrown the limits."""
    if tree.size > limits.EXPRESSION_NODES or tree.depth > limits.EXPRESSION_DEPTH:
        raise ModelError(
            f"{place}: too large with its observables written out (the limits are {limits.EXPRESSION_NODES:,} "
            f"terms, and {limits.EXPRESSION_DEPTH} operations in a row). Simplify or bracket it."
        )


def _split_number(tree: Expr) -> tuple[float, Expr]:
    """A tree as a number times the rest, so that the entries of `beta*C[a, b]` can be the weights of a sum."""
    if tree.op == "num":
        return tree.value, ONE
    if tree.op not in ("*", "/"):
        return 1.0, tree
    (a, first), (b, second) = map(_split_number, tree.args)
    return (a * b, first * second) if tree.op == "*" else (a / b, first / second) if b else (1.0, tree)


def _too_many(place: str, count: int) -> ModelError:
    return ModelError(
        f"{place}: it has {count:,} terms or more, over the limit of {limits.TERMS:,}. "
        "Use fewer groups, or make a matrix with few entries that are not zero a factor of it."
    )
