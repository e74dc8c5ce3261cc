"""Ending IPOPT's iterations once nobody waits for them."""

from collections.abc import Sequence

import casadi

from stochepi.io.interrupts import Cancelled, check_cancelled

# Unknowns times iterations between looks: a few hundredths of a second. A look at every iteration would slow a small
# programme by some per cent.
_WORK_PER_LOOK = 5000


class Watch(casadi.Callback):  # type: ignore[misc]
    """What IPOPT calls between iterations. It asks for none of the iterate, which would have to be copied."""

    def __init__(self, unknowns: int) -> None:
        super().__init__()
        self.every = max(_WORK_PER_LOOK // unknowns, 1)
        self.construct("watch", {})

    def options(self) -> dict[str, object]:
        """Those of `nlpsol` that set this watch."""
        return {"iteration_callback": self, "iteration_callback_step": self.every}

    def get_n_in(self) -> int:
        return int(casadi.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity(0, 0)

    def eval(self, _: Sequence[casadi.DM]) -> list[int]:
        """1 to stop, and 0 to go on."""
        try:
            check_cancelled()
        except Cancelled:
            return [1]
        return [0]
