"""Variables that we add to a user's own.

Their names start with a mark that no declared name can have. Each is made once, by the module that owns it,
and reaches other modules as a constant or as a field of a record: none is ever found by its spelling.
"""

from stochepi.expressions.tree import Expr, var
from stochepi.numerics.arrays import Numbers

_MARK = "@"


def internal(label: str) -> Expr:
    """A variable of ours. Keep a label once it is released, since checkpoints hash it."""
    return var(_MARK + label)


def is_internal(name: str) -> bool:
    """Whether a name could be one of ours."""
    return name.startswith(_MARK)


def label_of(name: str) -> str:
    """Any name as a message shows it."""
    return name.lstrip(_MARK)


TIME = internal("t")
# The time that schedules such as `t < 5` read. Integrators hold it inside the current step, so that a
# stage on a breakpoint sees the step's own side of it.
PHASE = internal("phase")
CLOCK = TIME.names | PHASE.names


def at_time(t: Numbers) -> dict[str, Numbers]:
    """The values of both clocks at `t`, outside any step."""
    return {TIME.name: t, PHASE.name: t}
