"""What a method for plans has to bring. Refinement, the fine check and the report of infeasibility come with it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import Candidate, Needs
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy

MOST_CELLS_PER_STRETCH = 8  # however many breakpoints there are, a mesh may come to so many cells for each


@dataclass(frozen=True)
class MeshOptimum:
    """What a solver made of one mesh."""

    policy: Policy
    cost: float  # as written, by the solver's own integration
    prices: Array  # per constraint: how much one more unit on its larger side improves the cost
    failure: str = ""  # why it is no optimum, if it is none
    gap: float = 0.0  # how far from the mesh's optimum it may be
    costates: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)  # by state: times and values
    needs: Needs | None = None


class PlanSolver(Protocol):
    """A way to solve one open-loop problem on any mesh."""

    first_cells: int
    most_cells: int
    tolerance: float  # the default `tol`
    slack: float  # the violation that it may leave, as a share of a constraint's size
    takes_corners: bool = True  # whether `gap` can be trusted where a control rests on a min, max or abs

    def aim_at(self, tol: float) -> None:
        """Tells it how exact the answer is to be, in case it can stop sooner for that."""
        return

    def starts(self) -> list[Candidate]:
        """The plans to start from."""

    def solve(self, mesh: Mesh, guess: Candidate, margins: Array, elastic: bool = False) -> MeshOptimum:
        """The optimum with each constraint tightened by its margin, a share of its size.

        If `elastic`, it is the plan that breaks them least instead.
        """

    def other_ways(self, mesh: Mesh, guess: Candidate, margins: Array) -> Iterator[MeshOptimum]:
        """What its other formulations make of a mesh on which `solve` has failed."""
        return iter(())
