"""The order in which statements run. Any order gives the same numbers, and a good one gives them sooner."""

import collections
from collections.abc import Collection, Sequence

from stochepi.expressions.tree import Expr
from stochepi.native.statements import Statement

_SUMS_AT_ONCE = 32  # they share their reading of operands, yet their results must wait in the level-2 cache


def in_long_runs(statements: Sequence[Statement]) -> list[Statement]:
    """For single numbers, where a call costs more than a statement: level by level, with equal shapes together."""
    levels: dict[Expr, int] = {}
    runs: dict[tuple[int, int], list[Statement]] = {}
    for statement in statements:
        level = levels[statement.result] = 1 + max([levels.get(operand, 0) for operand in statement.operands])
        runs.setdefault((level, id(statement.shape)), []).append(statement)
    return [statement for key in sorted(runs, key=lambda key: key[0]) for statement in runs[key]]


def depth_first(statements: Sequence[Statement], roots: Collection[Expr]) -> list[Statement]:
    """For whole rows, which should be used while they are in the cache, and whose room should soon be free again."""
    order = _Order(statements, roots)
    for root in roots:
        order.compute(order.makers[root])
    return order.placed


class _Order:
    """Places a statement when a root needs it, or as soon as it is ready if it takes no more room than it frees."""

    def __init__(self, statements: Sequence[Statement], roots: Collection[Expr]) -> None:
        self.roots = roots
        self.makers = {statement.result: statement for statement in statements}
        self.needs: dict[Statement, list[Statement]] = {}
        self.readers: dict[Statement, list[Statement]] = {statement: [] for statement in statements}
        for statement in statements:
            needs = [self.makers[operand] for operand in dict.fromkeys(statement.operands) if operand in self.makers]
            self.needs[statement] = needs
            for maker in needs:
                self.readers[maker].append(statement)
        # Of the statements not yet placed, how many of their operands are missing.
        self.missing = {statement: len(needs) for statement, needs in self.needs.items()}
        self.unread = {statement: len(readers) for statement, readers in self.readers.items()}
        self.frees_room: set[Statement] = set()
        self.ready_sums = collections.deque(s for s in statements if s.shape == "sum" and not self.needs[s])
        self.placed: list[Statement] = []

    def compute(self, root: Statement) -> None:
        """Places a statement, after all that it needs."""
        stack = [root]
        while stack:
            statement = stack[-1]
            if self.missing.get(statement):
                stack += reversed(self.needs[statement])
                continue
            due = [stack.pop()]
            while due:
                if (statement := due.pop()) in self.missing:
                    self._place(statement, due)
                    if statement.shape == "sum":
                        self._place_more_sums(due)

    def _place_more_sums(self, due: list[Statement]) -> None:
        count = 1
        while self.ready_sums and count < _SUMS_AT_ONCE:
            if (statement := self.ready_sums.popleft()) in self.missing:
                self._place(statement, due)
                count += 1

    def _place(self, statement: Statement, due: list[Statement]) -> None:
        """Adds to `due` the statements that had best follow this one."""
        missing, unread = self.missing, self.unread
        del missing[statement]
        self.placed.append(statement)
        for reader in self.readers[statement]:
            missing[reader] -= 1
            if not missing[reader]:
                if reader.shape == "sum":
                    self.ready_sums.append(reader)
                if reader in self.frees_room or reader.result in self.roots:
                    due.append(reader)
        for maker in self.needs[statement]:
            unread[maker] -= 1
        for maker in (*self.needs[statement], statement):
            if unread[maker] == 1 and maker.result not in self.roots:
                last = next(reader for reader in self.readers[maker] if reader in missing)
                self.frees_room.add(last)
                if not missing[last]:
                    due.append(last)
