"""Looped code, whose source does not grow with a model: a table of statements, and a small function for each shape.

The table's layout is in `routines.py`. What all columns share is computed first, as single numbers in `p`. The other
statements each fill a row, in `w` or in the room at the end of `p`; for one column they are single numbers too.
"""

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stochepi.expressions.tree import Expr, var
from stochepi.native import shape_source
from stochepi.native.code import FLOATS_PER_LINE, Code, source_nanoseconds
from stochepi.native.forms import Varies, copied, regrouped
from stochepi.native.instructions import GROUP
from stochepi.native.ordering import depth_first, in_long_runs
from stochepi.native.routines import ROUTINES, move_numbers, run_pieces
from stochepi.native.statements import COPY, Shape, Statement, statements_of
from stochepi.native.time_tables import packed
from stochepi.numerics.arrays import Array

_LEAD = 6  # runs between asking for a row and reading it, which is time enough for main memory
_CACHED_ROWS = 1024  # a block with more has left the nearer caches by the time that a step returns to a row


class Places(NamedTuple):
    """Where each name's value starts in `w`, in `z` or in `p`, and how long a row is."""

    rows: Mapping[str, int]
    normals: Mapping[str, int]
    shared: Mapping[str, int]
    stride: int


def for_one_column(assignments: Mapping[str, Expr], places: Places) -> Code:
    """Code that copies what it reads into `p`, works there, and copies the results back."""
    varies = Varies(places.rows)
    statements = statements_of(list(assignments.values()), varies, places.normals, places.shared)
    table = _Table(places, statements, list(assignments.values()))
    for leaf in table.leaves:
        if varies[leaf]:
            table.move(table.new_number(leaf), ~places.rows[leaf.name])
    table.add_numbers(statements)
    for name, tree in assignments.items():
        table.move(~places.rows[name], table.place[tree])
    return table.code(columns=1)


def for_columns(assignments: Mapping[str, Expr], places: Places) -> Code:
    """Code that works a row at a time."""
    varies = Varies(places.rows.keys() | places.normals.keys())
    targets: dict[Expr, str] = {}  # each has a statement of its own
    for name, tree in zip(assignments, regrouped(list(assignments.values()), varies, places.rows), strict=True):
        if tree.name != name:
            is_free = tree.args and varies[tree] and tree not in targets
            targets[tree if is_free else copied(tree, len(targets) + 1)] = name
    statements = statements_of(targets, varies, places.normals, places.shared)
    table = _Table(places, statements, [])
    table.add_numbers([statement for statement in statements if not varies[statement.result]])
    _Rows(table, places).add(depth_first([s for s in statements if varies[s.result]], targets), targets)
    return table.code(columns=GROUP)


class _Table:
    """A table that is being written."""

    def __init__(self, places: Places, statements: Sequence[Statement], roots: Sequence[Expr]) -> None:
        operands = [operand for statement in statements for operand in statement.operands]
        self.leaves = dict.fromkeys([node for node in (*operands, *roots) if not node.args])
        self.first = self.end = len(places.shared)  # of the room in `p`
        self.place = {leaf: places.shared[leaf.name] for leaf in self.leaves if leaf.name in places.shared}
        literals = [leaf for leaf in self.leaves if leaf.op == "num"]
        for leaf in literals:
            self.new_number(leaf)
        self.literals = np.array([leaf.value for leaf in literals], float).view(np.int64)

        self.arrays: list[Array] = []
        self.array_starts: dict[tuple[Expr, ...], int] = {}
        self.runs_start = 4 + len(literals)
        for statement in statements:
            if statement.result.op in ROUTINES and (leaves := _arrays_of(statement)) not in self.array_starts:
                self.arrays.append(packed(*leaves))
                self.array_starts[leaves] = self.runs_start
                self.runs_start += len(self.arrays[-1])

        self.runs: list[int] = []
        self.links: list[int] = []  # where each run names its piece
        self.pieces: dict[str, int] = {}
        self.sources: dict[tuple[int, bool], str] = {}  # by the identity of a shape, which is quicker to hash
        self.open: tuple[str, bool] | None = None  # the last run, if it can take more entries
        self.last_terms: list[Expr] = []  # of a sum
        self.calls: collections.Counter[tuple[str, bool]] = collections.Counter()
        self.routine_nanoseconds = [0.0, 0.0]  # for single numbers, and for rows

    def new_number(self, node: Expr) -> int:
        """Gives a single number its place."""
        place = self.place[node] = self.end
        self.end += 1
        return place

    def add_numbers(self, statements: Sequence[Statement]) -> None:
        """Adds statements on single numbers."""
        for statement in in_long_runs(statements):
            self.add(statement, self.new_number(statement.result), rows=False)

    def move(self, to: int, source: int) -> None:
        """Adds a copy of a single number."""
        self._begin(shape_source.calling(move_numbers), rows=False, joins=True)
        self._extend([to, source])

    def add(self, statement: Statement, result: int, *, rows: bool) -> None:
        """Adds a statement whose operands have their places."""
        operands, shape = [self.place[operand] for operand in statement.operands], statement.shape
        if isinstance(shape, str):
            routine = ROUTINES[shape]
            self._begin(shape_source.calling(routine.kernel), rows=rows, joins=True)
            array = self.array_starts[_arrays_of(statement)] - (self.runs_start + self.links[-1] + 1)
            self.routine_nanoseconds[rows] += routine.nanoseconds * len(operands) ** routine.power
            if shape == "sum":
                is_first = self.runs[self.links[-1] + 1] == 1
                operands = operands if is_first or statement.operands != self.last_terms else []
                self.last_terms = statement.operands
            self._extend([result, array, len(operands), *operands])
        else:
            self.add_entry(shape, [result, *operands], rows=rows)

    def add_entry(self, shape: Shape, entry: list[int], *, rows: bool) -> None:
        """Adds the places of a result and its operands."""
        if (source := self.sources.get((id(shape), rows))) is None:
            source = self.sources[id(shape), rows] = (shape_source.for_rows if rows else shape_source.for_numbers)(
                shape
            )
        self._begin(source, rows=rows, joins=not rows)
        self._extend(entry)

    def load_early(self, place: int) -> None:
        """Has one of the last few runs start to load a row."""
        for link in self.links[-_LEAD:]:
            if self.runs[link - 1] and not self.runs[link - 2]:
                self.runs[link - 2] = place
                return

    def _begin(self, source: str, *, rows: bool, joins: bool) -> None:
        key = (source, rows)
        self.calls[key] += 1
        if key != self.open:
            self.links.append(len(self.runs) + 2)
            self.runs += (0, rows, self.pieces.setdefault(source, len(self.pieces)), 1)
            self.open = key if joins else None

    def _extend(self, entry: list[int]) -> None:
        self.runs += entry
        self.runs[self.links[-1] + 1] += len(entry)

    def code(self, columns: int) -> Code:
        """The finished code, which is called for at least so many `columns` at a time."""
        work = list(self.routine_nanoseconds)
        for (source, rows), count in self.calls.items():
            work[rows] += count * source_nanoseconds(source)
        head = [[self.first, len(self.literals)], self.literals, [self.runs_start, self.runs_start + len(self.runs)]]
        return Code(
            source=shape_source.calling(run_pieces),
            table=np.concatenate([*head, *self.arrays, np.array(self.runs, np.int64)]),
            room=self.end - self.first,
            pieces=tuple(self.pieces),
            links=self.runs_start + np.array(self.links, np.int64),
            work=round(work[False] / columns + work[True]),
        )


def _arrays_of(statement: Statement) -> tuple[Expr, ...]:
    return tuple(arg for arg in statement.result.args if arg.op == "numbers")


class _Rows:
    """Finds each statement a row for its result: its target if nothing still reads that, or else the latest freed."""

    def __init__(self, table: _Table, places: Places) -> None:
        self.table, self.places = table, places
        self.free: list[int] = []
        table.end += -table.end % FLOATS_PER_LINE
        for leaf in table.leaves:
            if leaf.name in places.rows:
                table.place[leaf] = ~places.rows[leaf.name]
            elif leaf.name in places.normals:
                table.place[leaf] = places.normals[leaf.name]

    def add(self, statements: Sequence[Statement], targets: Mapping[Expr, str]) -> None:
        """Adds the statements in this order."""
        table, place = self.table, self.table.place
        last_read = {operand: k for k, statement in enumerate(statements) for operand in statement.operands}
        ending: dict[int, list[Expr]] = {}  # results in spare rows, by the statement after which they leave them
        unread = {leaf for leaf in table.leaves if leaf.name and leaf.name not in self.places.shared}
        is_wide = len(unread) > _CACHED_ROWS
        for k, statement in enumerate(statements):
            for operand in statement.operands if is_wide else ():
                if operand in unread:
                    unread.remove(operand)
                    table.load_early(place[operand])
            result, leaving = statement.result, ending.pop(k, ())
            self.free += [place[node] for node in leaving if node not in targets]
            needed_until = last_read.get(var(targets[result]), k) if result in targets else last_read[result]
            if needed_until <= k:
                place[result] = ~self.places.rows[targets[result]]
            else:
                place[result] = self._spare_row()
                ending.setdefault(needed_until, []).append(result)
            table.add(statement, place[result], rows=True)
            for node in leaving:
                if node in targets:
                    spare, place[node] = place[node], ~self.places.rows[targets[node]]
                    table.add_entry(COPY, [place[node], spare], rows=True)
                    self.free.append(spare)

    def _spare_row(self) -> int:
        if self.free:
            return self.free.pop()
        self.table.end += self.places.stride
        return self.table.end - self.places.stride
