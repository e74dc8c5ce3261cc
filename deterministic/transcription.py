"""A problem's trees as one formulation writes them: with unknowns for its kinks, and other corners rounded off."""

import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple

import casadi
import numpy as np

from stochepi.deterministic.algebra import Timetable
from stochepi.deterministic.corners import Pinner
from stochepi.deterministic.formulation import Formulation, Formulations
from stochepi.deterministic.open_loop import MovingBound
from stochepi.deterministic.radau import Points
from stochepi.deterministic.rounded_corners import Smoother
from stochepi.expressions.tree import Expr, substitute, var
from stochepi.numerics.arrays import Array

_PHASE_SHIFT = 1e-9  # of the horizon: takes a point past rounding, to its own side of a switch


class Sizes(NamedTuple):
    """The units of the unknowns and of the constraints: numbers, or the symbols that stand for them."""

    states: Array | casadi.SX
    controls: Array | casadi.SX
    decisions: Array | casadi.SX
    constraints: Array | casadi.SX
    kinks: Array | casadi.SX


class Forms(NamedTuple):
    """Over (state, point): where an unknown is a logarithm, and where it is known to be zero."""

    logarithms: Array
    empty: Array  # as a strain is until it arrives. Its own equation would magnify any rounding there


class Transcription:
    """All that the programmes of one formulation share."""

    def __init__(self, among: Formulations, formulation: Formulation) -> None:
        problem, epigraph = among.problem, among.epigraph
        self.problem, system, equations = problem, problem.system, problem.equations
        pinner = Pinner(problem, formulation.pinned, formulation.logarithmic)
        rates = list(map(pinner.pin, among.rates))
        drift = {name: pinner.pin(tree) for name, tree in among.drift.items()}
        integrands = [pinner.pin(integral.operand) for integral in epigraph.integrals]
        kinks = [*epigraph.kinks, *pinner.kinks]

        meanings = {kink.variable.name: kink.node for kink in kinks}
        changing = [*system.varying, *problem.decisions, *meanings, *(i.variable.name for i in epigraph.integrals)]
        self.smoother = Smoother(
            frozenset(changing if formulation.smooth else ()), lambda tree: problem.size_of(substitute(tree, meanings))
        )
        self._timetable = Timetable()

        def smooth(tree: Expr) -> Expr:
            return self._timetable.without_tables(self.smoother.smooth(tree))

        self.integrals = [i.of(smooth(tree)) for i, tree in zip(epigraph.integrals, integrands, strict=True)]
        self.excesses, self.terminal = list(map(smooth, epigraph.excesses)), smooth(epigraph.terminal)
        self.bounds = [MovingBound(control, smooth(excess)) for control, excess in problem.moving_bounds]
        self.kinks = [dataclasses.replace(kink, excesses=tuple(map(smooth, kink.excesses))) for kink in kinks]

        rates = list(map(smooth, rates))
        self.floored = set(problem.outbreak.draining & drift.keys())  # what the plan has to keep from going below zero
        for k, sources in among.draining.items():
            if formulation.stopping:
                rates[k] = math.prod((self.smoother.emptying(var(name)) for name in sources), start=rates[k])
            else:
                self.floored.update(sources)
        self.velocity = equations.velocity_at(rates, {name: smooth(tree) for name, tree in drift.items()})

        also_read = [*(lag.name for lag in system.lags), *equations.draining, *self.floored]
        needed = equations.states_needed_by([*self._trees, *map(var, also_read)])
        self.states = needed or equations.states_needed_by([var(next(iter(equations.states)))])  # a programme needs one
        self.logarithmic = [name in formulation.logarithmic for name in self.states]
        self.events = []  # per event, the new value of each state
        for event in equations.events:
            self.events.append(tuple(smooth(system.close(event.assignments.get(x, var(x)))) for x in self.states))
        self.sizes = Sizes(
            states=problem.state_sizes[[list(equations.states).index(name) for name in self.states]],
            controls=problem.control_sizes,
            decisions=problem.decision_sizes,
            constraints=problem.constraint_sizes,
            kinks=np.array([kink.size for kink in self.kinks]),
        )

    @property
    def structure(self) -> Hashable:
        """All that decides a programme, apart from its mesh and its arguments."""
        problem = self.problem
        return (
            tuple((name, self.velocity[name], problem.equations.states[name].initial) for name in self.states),
            tuple(self._trees),
            tuple(self.events),
            tuple(self.logarithmic),
            tuple(self.given),
            (*problem.system.constants, *self.smoother.scales),
            problem.system.lags,
            problem.objective.constraints,
            problem.controls,
            problem.decisions,
        )

    @property
    def _trees(self) -> list[Expr]:
        """Those of the costs and the limits."""
        trees = [*(integral.operand for integral in self.integrals), *self.excesses, self.terminal]
        return [*trees, *(bound.excess for bound in self.bounds), *(x for kink in self.kinks for x in kink.excesses)]

    @property
    def given(self) -> list[str]:
        """The names in its trees that follow time alone."""
        return self._timetable.names

    def given_at(self, points: Points) -> Array:
        """Their values, over (name, point)."""
        phases = points.times + points.sides * _PHASE_SHIFT * self.problem.horizon
        return self._timetable.values(self.problem.system.constants, points.times, phases)

    def forms(self, points: Points) -> Forms:
        """How each state is held at some points, going by where the constant plans have left zero."""
        shape = (len(self.states), len(points.times))
        if not any(self.logarithmic):
            return Forms(np.zeros(shape, bool), np.zeros(shape, bool))
        seeded = []
        for plan in self.problem.constant_plans:
            along = plan.trajectory.at(np.minimum(points.times, plan.trajectory.end), points.sides)
            seeded.append(np.logical_or.accumulate(np.array([along[name] for name in self.states]) > 0, axis=1))
        chosen = np.array(self.logarithmic)[:, None]
        logarithms = chosen & np.all(seeded, axis=0)
        for jump in points.jumps:
            if points.times[jump.before] == 0:
                logarithms[:, jump.before] = False  # a trajectory does not keep the state from before such an event
        return Forms(logarithms, empty=chosen & ~np.any(seeded, axis=0) & (not self.problem.decisions))
