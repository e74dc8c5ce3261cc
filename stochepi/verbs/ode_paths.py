"""Paths without noise, offered to the ensemble machinery: they differ only in their sampled parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi.deterministic.assessment import scalar
from stochepi.deterministic.integration import Integrator
from stochepi.expressions.tree import Expr, evaluate, var, walk
from stochepi.montecarlo.histogram import Tally, add_series
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.workers import check_cancelled
from stochepi.numerics.arrays import Array
from stochepi.system.system import System, split_aggregates


class DeterministicPaths:
    """A `Source` that integrates the ODE."""

    def __init__(
        self, system: System, end: float, times: Array, outcomes: Mapping[str, Expr], sampler: Sampler, seed: int
    ) -> None:
        self.system, self.end, self.times, self.sampler, self.seed = system, end, times, sampler, seed
        self.variables = system.reported
        wholes, self.outcomes = split_aggregates(outcomes.values())
        self.wholes = [(node.op, system.close(node.args[0], "outcomes")) for node in wholes]
        self.reported, self.finals = list(self.variables), list(outcomes)
        self.whole: list[str] = []

    def fingerprint(self) -> list[Any]:
        """All that decides the results."""
        table = self.system.table
        trees = [repr([(n.op, n.name, n.value) for n in walk(*self.system.closed.values(), *self.outcomes)])]
        return [
            repr(self.system.model),
            self.system.constants,
            trees,
            [op for op, _ in self.wholes],
            table and [table.times, table.values],
            self.end,
            self.times,
            self.sampler.fingerprint(),
            self.seed,
        ]

    def run(self, first: int, count: int, tally: Tally | None = None) -> tuple[Array, Array]:
        """As `Study.run`."""
        integrands = [tree for op, tree in self.wholes if op == "integral"]
        integrator, drawn = Integrator(self.system, integrands), self.sampler.draw(self.seed, first, count)
        records, ends = (np.empty((len(self.times), len(self.reported), count)), np.empty((len(self.finals), count)))
        for i in range(count if drawn else 1):
            check_cancelled()
            path = integrator.run(self.end, {name: values[i] for name, values in drawn.items()})
            point, last, columns = path.at(self.times), path.at(self.end), slice(i, i + 1 if drawn else None)
            for k, tree in enumerate(self.variables.values()):
                records[:, k, columns] = np.reshape(evaluate(tree, point), (-1, 1))
            if not np.isfinite(records[:, :, i]).all():
                bad = int(np.argmin(np.isfinite(records[:, :, i]).all(axis=1)))
                raise self.system.blame(
                    {k: np.broadcast_to(v, self.times.shape)[bad] for k, v in point.items()}, self.times[bad]
                )
            for k, (op, tree) in enumerate(self.wholes):
                if op in ("peak", "first_time"):
                    last[f"@whole{k}"] = path.peak(tree)[0] if op == "peak" else path.first_time(tree)
                else:
                    last[f"@whole{k}"] = scalar(
                        tree if op == "final" else var(f"@integral{integrands.index(tree)}"), last
                    )
            ends[:, columns] = np.reshape([scalar(tree, last) for tree in self.outcomes], (-1, 1))
        if tally:
            for series, values in enumerate(records.reshape(-1, count)):
                add_series(tally, series, values)
        return records, ends
