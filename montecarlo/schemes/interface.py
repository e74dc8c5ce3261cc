"""What a scheme declares and what it brings. The rest of the engine knows a scheme by this alone.

Most schemes take steps of a given length, and need only write one step as expressions: see `SteppingScheme`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

from stochepi.expressions.lags import lags_in
from stochepi.expressions.tree import Expr
from stochepi.expressions.variables import internal
from stochepi.montecarlo.batch import Batch
from stochepi.montecarlo.path_kernel import run_operations
from stochepi.montecarlo.process import Process
from stochepi.native.code import Code, nanoseconds
from stochepi.native.source import Frame
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.system import System


class Feature(Enum):
    """Something in a model that a scheme may be unable to take, in the words of a refusal."""

    DRIFT = "drift"
    EXPLICIT_NOISE = "explicit noise"
    EVENTS = "events"
    DELAYS = "delays"
    NO_FLOWS = "no flows"


def features_of(system: System) -> list[Feature]:
    """Those that a system has."""
    equations = system.equations
    present = {
        Feature.DRIFT: bool(equations.drift),
        Feature.EXPLICIT_NOISE: bool(equations.noise) and equations.has_noise,
        Feature.EVENTS: bool(equations.events or equations.triggers),
        Feature.DELAYS: bool(lags_in(system.closed)),
        Feature.NO_FLOWS: not equations.flows,
    }
    return [feature for feature in Feature if present[feature]]


@dataclass(frozen=True)
class Stepper:
    """A scheme, made ready for one process. It is sent to workers, so it holds source and not addresses.

    This one leaves all the work to the kernel. A scheme that moves paths by other means overrides `advance`.
    """

    step: Code | None  # what the batch runs at each step
    terms: Code  # what `advance` itself evaluates, for one path at a time

    @property
    def codes(self) -> list[Code | None]:
        """All its generated code."""
        return [self.step, self.terms]

    @property
    def more_identity(self) -> tuple[str | float, ...]:
        """What else decides its numbers, beside its source and the model, for a checkpoint to hold."""
        return ()

    @property
    def nanoseconds(self) -> int:
        """About the most that a step takes for one path."""
        return nanoseconds(self.step) + nanoseconds(self.terms)

    def advance(self, batch: Batch, operations: Array) -> None:
        """Carries a batch through some operations of its timeline."""
        run_operations(batch, operations)


def as_terms(trees: Iterable[Expr]) -> dict[Expr, Expr]:
    """The trees that `Stepper.terms` is to evaluate, each under a scratch variable to hold its value."""
    return {internal(f"term{k}"): tree for k, tree in enumerate(trees)}


class Scheme(ABC):
    """A way to advance paths."""

    name: ClassVar[str]
    # The powers of dt at which the errors of a path and of a mean fall. Both are infinite if it is exact.
    strong_order: ClassVar[float]
    weak_order: ClassVar[float]
    takes: ClassVar[frozenset[Feature]]
    limitation: ClassVar[str] = "does not take every model"  # how a refusal sums up `takes`
    # Whether it moves whole individuals at random, which makes even a model without noise random.
    counts_individuals: ClassVar[bool] = False
    # Whether those individuals go backwards along a flow whose rate is negative, which is then reported.
    reverses_flows: ClassVar[bool] = False
    # Whether its runs at dt and at dt/2 can share their random numbers, as `step_check` needs.
    couples: ClassVar[bool] = False

    @property
    def needs_dt(self) -> bool:
        """Whether its result depends on a step. An exact scheme runs straight from one stop to the next."""
        return math.isfinite(self.strong_order)

    def amplification(self, z: Array) -> Array:
        """What one step multiplies x by, where dx = rate*x dt and z is the rate times the step. This is Euler's."""
        return 1 + z

    def derived_expressions(self, equations: Equations) -> list[Expr]:
        """What it evaluates beside the model's own expressions. Steps stop at the switches in these too."""
        return []

    def scratch(self, process: Process) -> dict[Expr, float]:
        """The variables that it keeps for each path, with their initial values."""
        return {}

    @abstractmethod
    def stepper(self, process: Process, frame: Frame) -> Stepper:
        """Its generated code, for a frame that has a row for each state, statistic and scratch variable."""
