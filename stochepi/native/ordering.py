"""The order in which statements run. Any order gives the same numbers, and a good one gives them sooner."""

import collections
import itertools
from collections.abc import Mapping, Sequence

from stochepi.expressions.tree import Expr
from stochepi.native.statements import Statement

_SUMS_AT_ONCE = 48  # they share their reading of operands, yet their results must wait in the level-2 cache
_FEW = 8  # statements that are worth running early to free one row


def in_long_runs(statements: Sequence[Statement]) -> list[Statement]:
    """For single numbers, where a call costs more than a statement: level by level, with equal shapes together."""
    levels: dict[Expr, int] = {}
    runs: dict[tuple[int, int], list[Statement]] = {}
    for statement in statements:
        level = levels[statement.result] = 1 + max([levels.get(operand, 0) for operand in statement.operands])
        runs.setdefault((level, id(statement.shape)), []).append(statement)
    return [statement for key in sorted(runs, key=lambda key: key[0]) for statement in runs[key]]


def depth_first(statements: Sequence[Statement], targets: Mapping[Expr, str]) -> list[Statement]:
    """For whole rows, which should be used while they are in the cache, and whose room should soon be free again.

    `targets` names the row that each final result is for. A model with groups is thus mostly done a group at a time.
    """
    order = _Order(statements, targets)
    for result in targets:
        order.compute(order.makers[result])
    return order.placed


class _Order:
    """Places a statement when a target needs it, or earlier if it is the last to read a spare row."""

    def __init__(self, statements: Sequence[Statement], targets: Mapping[Expr, str]) -> None:
        self.targets = targets
        self.makers = {statement.result: statement for statement in statements}
        self.needs: dict[Statement, list[Statement]] = {statement: [] for statement in statements}
        self.readers: dict[Statement, list[Statement]] = {statement: [] for statement in statements}
        self.readers_of_name: dict[str, list[Statement]] = collections.defaultdict(list)
        for statement in statements:
            for operand in dict.fromkeys(statement.operands):
                if maker := self.makers.get(operand):
                    self.needs[statement].append(maker)
                    self.readers[maker].append(statement)
                elif operand.name:
                    self.readers_of_name[operand.name].append(statement)
        # Of the statements not yet placed, how many of their operands are missing.
        self.missing = {statement: len(needs) for statement, needs in self.needs.items()}
        self.unread = {statement: len(readers) for statement, readers in self.readers.items()}
        self.frees_room: set[Statement] = set()
        # Sums keep their order, and so do the groups: neighbours share cache lines and calls of the random generator.
        self.next_sum = dict(itertools.pairwise(statement for statement in statements if statement.shape == "sum"))
        self.due: list[Statement] = []  # the last comes next
        self.placed: list[Statement] = []

    def compute(self, root: Statement) -> None:
        """Places a statement, after all that it needs."""
        due, missing = self.due, self.missing
        due.append(root)
        while due:
            statement = due[-1]
            if statement not in missing:
                due.pop()
            elif missing[statement]:
                due += reversed(self.needs[statement])
            elif reader := self._in_the_way_of(statement):
                due.append(reader)
            else:
                self._place(due.pop())
                if statement.shape == "sum":
                    self._place_sums_after(statement)

    def _in_the_way_of(self, statement: Statement) -> Statement | None:
        """A statement that is ready, and reads the row which this one should write over."""
        readers = self.readers_of_name.get(self.targets.get(statement.result, ""), ())
        for reader in readers if len(readers) <= _FEW else ():
            if self.missing.get(reader) == 0 and reader.result not in self.targets:
                return reader
        return None

    def _place_sums_after(self, statement: Statement) -> None:
        for _ in range(_SUMS_AT_ONCE - 1):
            following = self.next_sum.get(statement)
            if following is None or self.missing.get(following) != 0:
                return
            self._place(statement := following)

    def _place(self, statement: Statement) -> None:
        """Also makes due the statements that had best follow this one."""
        missing, unread = self.missing, self.unread
        del missing[statement]
        self.placed.append(statement)
        for reader in self.readers[statement]:
            missing[reader] -= 1
            if not missing[reader] and (reader in self.frees_room or reader.result in self.targets):
                self.due.append(reader)
        for maker in self.needs[statement]:
            unread[maker] -= 1
        for maker in (*self.needs[statement], statement):
            if unread[maker] == 1 and maker.result not in self.targets:
                last = next(reader for reader in self.readers[maker] if reader in missing)
                if last.shape != "sum":
                    self.frees_room.add(last)
                    self.due += [last] if self._is_near(last) else []

    def _is_near(self, statement: Statement) -> bool:
        """Whether it waits for only a few others."""
        waited_for = [statement]
        for other in waited_for:
            if other.shape == "sum" or len(self.needs[other]) > _FEW:
                return False
            waited_for += [maker for maker in self.needs[other] if maker in self.missing]
            if len(waited_for) > _FEW:
                return False
        return True
