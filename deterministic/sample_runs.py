"""One plan under every row of a sample, by fine integration of the model as written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi import checks
from stochepi.deterministic.cost_terms import COST_SO_FAR
from stochepi.deterministic.integration import Integrator
from stochepi.errors import ModelError
from stochepi.expressions.path_statistics import PATH_STATISTICS, Integral, Peak, split_statistics
from stochepi.expressions.printing import text_of
from stochepi.expressions.tree import Expr, apply, evaluate_all, walk
from stochepi.expressions.variables import label_of
from stochepi.io.interrupts import check_cancelled
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.draws import Draws
from stochepi.system.equations import Equations
from stochepi.system.objective import Objective
from stochepi.system.policy import Policy
from stochepi.system.schedule import distinct
from stochepi.system.system import closed_loop

_EVEN_TIMES = 201  # mean paths are reported at these, and at the plan's own knots
# Rows are told apart by their states at up to so many times, and at fewer where that would give over so many numbers.
_MOST_SNAPSHOTS, _MOST_NUMBERS = 12, 300


@dataclass(frozen=True)
class Runs:
    """What became of each row under a plan. Arrays are over row, unless it says otherwise."""

    policy: Policy
    draws: Draws
    costs: Array  # as written
    outcomes: Mapping[Expr, Array]  # those that were asked for, and each path statistic in them
    peak_times: Mapping[Expr, Array]  # by `peak` among those
    snapshots: Array  # over (row, state, time): the states that differ between rows, and the cost so far
    edge: str | None  # of the domain, if some row met one
    times: Array
    means: Mapping[str, Array]  # over those times: of each state, control and observable

    @property
    def cost(self) -> float:
        """The mean."""
        return float(self.draws.weights @ self.costs)


class Runner:
    """Runs any plan for the controls that `example` sets, and finds some outcomes of each path."""

    def __init__(
        self,
        equations: Equations,
        objective: Objective,
        example: Policy,
        outcomes: Sequence[Expr],
        uncertain: frozenset[str],
    ) -> None:
        self.horizon = float(objective.horizon or 0)
        self.overshoots = {edge: apply("peak", edge.overshoot) for edge in objective.edges}
        self.terminal = apply("final", objective.terminal_cost * objective.discount_factor)
        self.trees = [self.terminal, *outcomes, *self.overshoots.values()]
        statistics, self.in_statistics = split_statistics(self.trees)
        self.nodes = [node for node in walk(*self.trees) if node.op in PATH_STATISTICS]  # in the same order
        system = closed_loop(equations, table=example).including_places(objective.cost_places())
        self.system = system.including(*(statistic.operand for statistic in statistics), place="constraints")
        self.statistics = [statistic.of(self.system.close(statistic.operand)) for statistic in statistics]
        running = Integral(COST_SO_FAR, self.system.close(objective.cost) * objective.discount_factor)
        integrals = [running, *(statistic for statistic in self.statistics if isinstance(statistic, Integral))]
        self.integrator, self.reported = Integrator(self.system, integrals), self.system.reported
        self.watched = [*(name for name in equations.states if name in uncertain), COST_SO_FAR.name]

    def run(self, policy: Policy, draws: Draws) -> Runs:
        """The plan under each row."""
        end, count = self.horizon, len(draws)
        times = distinct(np.concatenate([np.linspace(0, end, _EVEN_TIMES), policy.times]), end)
        times[-1] = end
        snapshot_count = int(np.clip(_MOST_NUMBERS // len(self.watched), 1, _MOST_SNAPSHOTS))
        shown = np.searchsorted(times, end * np.arange(1, snapshot_count + 1) / snapshot_count).clip(0, len(times) - 1)
        snapshots = np.empty((count, len(self.watched), snapshot_count))
        values, whens = np.empty((2, len(self.statistics), count))
        first, departures = np.zeros((2, len(self.reported), len(times)))
        for k in range(count):
            check_cancelled()
            try:
                path = self.integrator.run(end, draws.row(k) | dict(policy.decisions), table=policy)
            except ModelError as error:
                raise ModelError(f"sample: with {_in_words(draws.row(k))}: {error}") from error
            point = path.at(times)
            snapshots[k] = [np.asarray(point[name])[shown] for name in self.watched]
            for j, statistic in enumerate(self.statistics):
                if isinstance(statistic, Peak):
                    values[j, k], whens[j, k] = path.peak(statistic.operand)
                else:
                    values[j, k] = np.ravel(path.mean(statistic.at_end(), point))[-1]
            series = np.array(np.broadcast_arrays(times, *path.means(list(self.reported.values()), point))[1:])
            # By departures from one row, what is the same in all of them comes out exactly.
            first = first if k else series
            departures += draws.weights[k] * (series - first)

        known: dict[str, Numbers] = {**self.system.constants, **dict(policy.decisions), **draws.values}
        known |= {statistic.variable.name: row for statistic, row in zip(self.statistics, values, strict=True)}
        found = [value + np.zeros(count) for value in evaluate_all(self.in_statistics, known)]
        outcomes = dict(zip(self.nodes, values, strict=True)) | dict(zip(self.trees, found, strict=True))
        _refuse_undefined(outcomes, draws)
        return Runs(
            policy=policy,
            draws=draws,
            costs=snapshots[:, -1, -1] + outcomes[self.terminal],
            outcomes=outcomes,
            peak_times={node: row for node, row in zip(self.nodes, whens, strict=True) if node.op == "peak"},
            snapshots=snapshots,
            edge=self._edge_met(outcomes),
            times=times,
            means=dict(zip(self.reported, first + departures, strict=True)),
        )

    def _edge_met(self, outcomes: Mapping[Expr, Array]) -> str | None:
        """A path may rest on a wall, as a compartment does at zero. At an exit it has left."""
        for edge, tree in self.overshoots.items():
            if (furthest := outcomes[tree].max()) > 0 or (furthest == 0 and not edge.reflects):
                return edge.name
        return None


def _refuse_undefined(outcomes: Mapping[Expr, Array], draws: Draws) -> None:
    for tree, values in outcomes.items():
        if not np.isfinite(values).all():
            row = draws.row(int(np.argmin(np.isfinite(values))))
            raise ModelError(
                f"sample: with {_in_words(row)}: {text_of(tree)} is not finite. Guard divisions, roots and logarithms "
                "with max(), or narrow the sample."
            )


def _in_words(row: Mapping[str, float]) -> str:
    words = ", ".join(f"{label_of(name).removeprefix('start.')} = {value:.6g}" for name, value in row.items())
    return checks.shorten(words, checks.LIST_WIDTH)
