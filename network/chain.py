"""A chain of stages that can be swept forwards for its values, and backwards for their slopes.

A stage gives new values to some carried rows, as a step or an event does. It may read those rows, their past, a
network's outputs, and numbers that are given for each step, such as normals. Its adjoint is generated with it.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from stochepi.expressions.adjoints import adjoints
from stochepi.expressions.tree import ZERO, Expr, var, walk
from stochepi.expressions.variables import PHASE, TIME, internal
from stochepi.io.garbage import collector_paused
from stochepi.montecarlo.process import STEP
from stochepi.native.code import Code
from stochepi.native.network_kernel import COLUMNS
from stochepi.native.source import Frame, numbered

STRIDE = COLUMNS + 8  # rows a power of two apart would fight for the same cache sets
_SPELLED_NODES = 600  # beyond this, a stage and its adjoint take longer to compile as straight code than they save

Stage = Mapping[str, Expr]


@dataclass(frozen=True)
class Rows:
    """The names that differ between paths, in the order of their rows."""

    carried: tuple[str, ...]
    lags: Mapping[str, str]  # each name that holds the past of a carried one, and that one
    outputs: tuple[str, ...]  # of the network
    given: tuple[str, ...]  # for each step anew
    sampled: tuple[str, ...]  # for each path once

    @property
    def taped(self) -> tuple[str, ...]:
        """Those that a forward sweep keeps for the backward one."""
        return (*self.carried, *self.lags, *self.outputs)


@dataclass(frozen=True)
class Chain:
    """Generated code for each stage, and where its names live."""

    rows: Rows
    frame: Frame  # the taped, given and sampled rows, and then the slopes in the taped and given ones
    forward: tuple[Code, ...]
    backward: tuple[Code, ...]
    alive: str | None  # a sweep ends once this row is zero on every path


def slope_in(name: str) -> str:
    """The row that holds the slope in a name, during a backward sweep."""
    return internal(f"slope.{name}").name


@collector_paused()
def build_chain(
    rows: Rows,
    stages: Sequence[Stage],
    constants: Iterable[str],
    *,
    without_slope: Collection[str],
    alive: str | None = None,
    looped: bool = False,
) -> Chain:
    """No slope passes through the carried or given rows `without_slope`, which spares the code for it."""
    varying = (*rows.taped, *rows.given)
    nodes = max(sum(1 for _ in walk(*stage.values())) for stage in stages)
    frame = Frame(
        rows=numbered([*varying, *rows.sampled, *map(slope_in, varying)]),
        shared=numbered([TIME.name, PHASE.name, STEP.name, *(name for name in constants if name not in rows.sampled)]),
        stride=STRIDE,
        looped=looped or nodes > _SPELLED_NODES,
    )
    with_slope = dict.fromkeys(name for name in varying if name not in without_slope)
    return Chain(
        rows=rows,
        frame=frame,
        forward=tuple(frame.source(stage) for stage in stages),
        backward=tuple(frame.source(_adjoint_stage(rows, stage, with_slope)) for stage in stages),
        alive=alive,
    )


def _adjoint_stage(rows: Rows, stage: Stage, names: Collection[str]) -> dict[str, Expr]:
    """From the slopes in the carried rows after a stage, those in all that it reads."""
    after = [(stage.get(name, var(name)), var(slope_in(name))) for name in rows.carried if name in names]
    before = adjoints(after, names)
    assignments = {slope_in(name): before.get(name, ZERO) for name in names}
    return {row: tree for row, tree in assignments.items() if tree.name != row}
