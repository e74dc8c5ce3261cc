"""The controls that any policy applies along Euler paths whose noise is given.

A step's controls are found before its normals are read, so they cannot depend on what is still to come.
"""

from collections.abc import Mapping

import numpy as np

from stochepi.expressions.intervals import Interval
from stochepi.expressions.tree import Expr, Point, evaluate, evaluate_all
from stochepi.expressions.variables import PHASE, TIME
from stochepi.io.interrupts import check_cancelled
from stochepi.montecarlo.process import STEP, Process, normal
from stochepi.montecarlo.schemes import EULER
from stochepi.montecarlo.stopping import reflected
from stochepi.native.inputs import TOWARDS_PHASE
from stochepi.network.stand_in import END_STAGE, FIRST_EVENT_STAGE, STEP_STAGE
from stochepi.network.time_grid import course_of
from stochepi.numerics.arrays import Array, Numbers
from stochepi.numerics.axes import interpolate
from stochepi.system.network_policy import trained_of
from stochepi.system.objective import Objective
from stochepi.system.policy import Policy, time_position
from stochepi.system.system import System


class Replay:
    """Steps a closed-loop system in numpy, and reports some expressions at the start of each step."""

    def __init__(
        self, system: System, objective: Objective, sampled: Mapping[str, Interval], reported: list[Expr]
    ) -> None:
        self.system = system = system.including(*reported)
        equations = system.equations
        process = Process(system, tuple(equations.states), (), sampled, (), objective)
        self._stages = {STEP_STAGE: reflected(process, objective, EULER.move(process).states), END_STAGE: {}}
        for k, event in enumerate(equations.events, FIRST_EVENT_STAGE):
            self._stages[k] = {name: process.floored(name, system.close(x)) for name, x in event.assignments.items()}
        self._reported = [system.close(tree) for tree in reported]

    def run(self, nodes: Array, normals: Array, drawn: Mapping[str, Array]) -> Array:
        """The reported values over (step, expression, path), from normals over (step, noise, path)."""
        system = self.system
        course = course_of(system, system.constants, nodes, np.zeros(1))
        values: dict[str, Numbers] = {**system.constants, **drawn}
        values |= system.initial_state(values)
        reports, past = np.empty((len(normals), len(self._reported), normals.shape[-1])), []
        for k, number in enumerate(course.stage.tolist()):
            check_cancelled()
            values |= {TIME.name: course.time[k], PHASE.name: course.phase[k], STEP.name: course.step[k]}
            past.append([values[lag.name] for lag in system.lags])
            for j, lag in enumerate(system.lags):
                early, late = (past[operation][j] for operation in course.lag_from[k, j])
                values[lag.variable.name] = early + course.lag_share[k, j] * (late - early)
            values |= self._looked_up(values, course.time[k] + TOWARDS_PHASE * course.step[k] / 2, normals.shape[-1])
            stage, step, reported = self._stages[number], course.given[k], []
            if number == STEP_STAGE:
                values |= {normal(j).name: row for j, row in enumerate(normals[step])}
                reported = self._reported
            found = evaluate_all([*stage.values(), *reported], values)
            for j, report in enumerate(found[len(stage) :]):
                reports[step, j] = report
            values |= dict(zip(stage, found, strict=False))
        return reports

    def _looked_up(self, values: Point, time: float, paths: int) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for lookup in self.system.lookups if self.system.table else ():
            point = np.empty((paths, len(lookup.coordinates)))
            for j, coordinate in enumerate(lookup.coordinates):
                point[:, j] = values[coordinate.name]
            with np.errstate(all="ignore"):  # a path that has left the domain may have gone anywhere since
                outputs = _outputs(self.system.table, time - evaluate(lookup.delay, values), np.nan_to_num(point))
            found |= {output.name: row for output, row in zip(lookup.outputs, outputs, strict=True)}
        return found


def _outputs(policy: Policy | None, time: float, point: Array) -> list[Array]:
    """Those of a policy's table or network, at states over (path, coordinate)."""
    assert policy is not None
    position = time_position(policy.times, np.asarray(time))
    if trained := trained_of(policy):
        return list(np.ascontiguousarray(trained.network.outputs(point, position).T))
    positions = [
        np.full(len(point), position),
        *(axis.position(x) for axis, x in zip(policy.axes, point.T, strict=True)),
    ]
    return [np.asarray(interpolate(table, positions)) for table in policy.values]
