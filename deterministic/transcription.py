"""The nonlinear programme that collocation makes of a problem on a mesh.

Its unknowns are, in order: the states at each point, the controls' values, the decisions, the slack of the
inequalities, the miss of each equality, and the kinks. Each is in units of its size. Times, parameters and sizes
are arguments of the programme, so similar solves share one.
"""

import threading
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import casadi
import numpy as np
import scipy.sparse

from stochepi.deterministic.algebra import column, symbols
from stochepi.deterministic.cost_terms import COST_SO_FAR
from stochepi.deterministic.epigraph import Epigraph
from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import OpenLoopProblem
from stochepi.deterministic.radau import SHARES, SLOPES, WEIGHTS, Points, control_reader, state_reader
from stochepi.expressions.tree import Expr, evaluate, var
from stochepi.expressions.variables import PHASE, TIME
from stochepi.numerics.arrays import Array
from stochepi.system.objective import Constraint

NO_CONSTRAINT = -1
_KEPT_PROGRAMMES = 12  # enough for the meshes of a solve or two, which the next problem of a sweep uses again
_IPOPT_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-7,  # far under any mesh's own error
        "max_iter": 400,  # after which a finer mesh or a feasible start is the better use of time
        "mu_strategy": "adaptive",
        "bound_relax_factor": 1e-10,  # so that limits hold to rounding
        "bound_push": 1e-4,  # these two keep a start from the last mesh near the bounds on which it rests
        "bound_frac": 1e-4,
    },
}


class Sizes(NamedTuple):
    """The units of the unknowns and of the constraints: numbers, or the symbols that stand for them."""

    states: Array | casadi.SX
    controls: Array | casadi.SX
    decisions: Array | casadi.SX
    constraints: Array | casadi.SX
    kinks: Array | casadi.SX


class Programme(NamedTuple):
    """IPOPT, and what each row of its constraints is."""

    solver: casadi.Function
    owners: Array  # the number of the user's constraint, or NO_CONSTRAINT
    equal: Array


class _Rows(NamedTuple):
    values: casadi.SX
    equal: bool  # whether they must be zero; else they must not be positive
    owner: int = NO_CONSTRAINT


class _Kept(threading.local):
    """The programmes last used. A solver keeps state while it runs, so threads do not share one."""

    def __init__(self) -> None:
        self.programmes: dict[Hashable, Programme] = {}


_kept = _Kept()


def forget_programmes() -> None:
    """Drops those that this thread has kept."""
    _kept.programmes.clear()


class Transcription:
    """The programmes of one problem."""

    def __init__(self, problem: OpenLoopProblem) -> None:
        self.problem, self.epigraph = problem, Epigraph(problem)
        epigraph, system, equations = self.epigraph, problem.system, problem.equations
        self.trees = [integral.operand for integral in epigraph.integrals]
        self.trees += [*epigraph.excesses, *(bound.excess for bound in problem.moving_bounds), epigraph.terminal]
        for kink in epigraph.kinks:
            self.trees += kink.excesses
        also_read = [*(lag.name for lag in system.lags), *equations.draining]
        self.states = equations.states_needed_by([*self.trees, *map(var, also_read)]) or list(equations.states)[:1]
        self.events = []  # per event, the new value of each state
        for event in equations.events:
            self.events.append(tuple(system.close(event.assignments.get(name, var(name))) for name in self.states))

    def programme(self, mesh: Mesh, points: Points) -> Programme:
        """The programme on a mesh, which is built unless a like one was kept."""
        system = self.problem.system
        readers = [control_reader(mesh, points, 0.0)]
        for lag in system.lags:
            reader = state_reader if lag.name in system.equations.states else control_reader
            readers.append(reader(mesh, points, float(evaluate(lag.delay, system.constants))))
        key, kept = self._structure(points, readers), _kept.programmes
        # Taken out and put back, so that the oldest in the dict is the one longest unused.
        kept[key] = kept.pop(key) if key in kept else _Builder(self, mesh, points, readers).programme()
        while len(kept) > _KEPT_PROGRAMMES:
            del kept[next(iter(kept))]
        return kept[key]

    def _structure(self, points: Points, readers: Sequence[scipy.sparse.csc_matrix]) -> Hashable:
        """All that decides a programme, apart from its arguments."""
        problem = self.problem
        return (
            tuple((name, problem.velocity[name], problem.equations.states[name].initial) for name in self.states),
            tuple(self.trees),
            tuple(self.events),
            tuple(problem.system.constants),
            problem.system.lags,
            problem.objective.constraints,
            problem.controls,
            problem.decisions,
            points.jumps,
            tuple((m.shape, m.data.tobytes(), m.indices.tobytes(), m.indptr.tobytes()) for m in readers),
        )


class _Builder:
    """The symbols of one programme. `readers` are those of the present controls, and then of each lag."""

    def __init__(
        self, transcription: Transcription, mesh: Mesh, points: Points, readers: Sequence[scipy.sparse.csc_matrix]
    ) -> None:
        self.problem, self.epigraph, self.states = transcription.problem, transcription.epigraph, transcription.states
        self.events, self.mesh, self.points = transcription.events, mesh, points
        problem, kinks, sym = self.problem, self.epigraph.kinks, casadi.SX.sym

        self.x = sym("x", len(self.states), len(points.times))
        self.u = sym("u", len(problem.controls), mesh.size)
        self.d, self.slack = sym("d", len(problem.decisions)), sym("slack")
        self.z = [sym("z", 1, len(points.of_kink(kink))) for kink in kinks]

        self.clock, self.h = sym("t", len(points.times), 2), sym("h", len(mesh.widths))
        self.given, self.constants = symbols(problem.system.constants)
        sized = (self.states, problem.controls, problem.decisions, problem.terms.constraints, kinks)
        self.sizes = Sizes(*(sym("size", len(things)) for things in sized))
        self.constants |= {name: self.d[k] * self.sizes.decisions[k] for k, name in enumerate(problem.decisions)}

        self.names = [*self.states, *problem.system.inputs, TIME.name, PHASE.name, *(k.variable.name for k in kinks)]
        self.table = self._table(readers)

    def programme(self) -> Programme:
        integrals, n = self.epigraph.integrals, len(self.states)
        trees = [*(self.problem.velocity[name] for name in self.states), *(i.operand for i in integrals)]
        rates = self._at(trees, self.points.collocated)
        totals = rates[n:, :] @ casadi.kron(self.h, casadi.DM(WEIGHTS))
        end = self.constants | {name: self.table[k, self.points.last] for k, name in enumerate(self.names)}
        end |= {integral.variable.name: totals[k] for k, integral in enumerate(integrals)}

        constraints, misses = self._constraints(end)
        rows = [*self._dynamics(rates[:n, :]), *constraints, *self._bounds_and_kinks(end)]
        weight = casadi.SX.sym("weight")
        cost = end[COST_SO_FAR.name] + column([self.epigraph.terminal], end)
        nlp = {
            "x": casadi.vertcat(
                casadi.vec(self.x), casadi.vec(self.u), self.d, self.slack, misses, *(z.T for z in self.z)
            ),
            "p": casadi.vertcat(casadi.vec(self.clock), self.h, self.given, *self.sizes, weight),
            "f": weight * cost + self.slack + casadi.sumsqr(misses),
            "g": casadi.densify(casadi.vertcat(*(casadi.vec(row.values) for row in rows))),
        }
        counts = [row.values.numel() for row in rows]
        return Programme(
            solver=casadi.nlpsol("plan", "ipopt", nlp, _IPOPT_OPTIONS),
            owners=np.repeat([row.owner for row in rows], counts),
            equal=np.repeat([row.equal for row in rows], counts),
        )

    def _table(self, readers: Sequence[scipy.sparse.csc_matrix]) -> casadi.SX:
        """The value of each of `names` at each point, in the model's own units."""
        problem, kinks = self.problem, self.epigraph.kinks
        states, controls = casadi.diag(self.sizes.states) @ self.x, casadi.diag(self.sizes.controls) @ self.u
        signals = {name: states[k, :] for k, name in enumerate(self.states)}
        signals |= {name: controls[k, :] for k, name in enumerate(problem.controls)}
        lags = [signals[lag.name] @ casadi.DM(m) for lag, m in zip(problem.system.lags, readers[1:], strict=True)]
        heights = casadi.SX.zeros(len(kinks), len(self.points.times))
        for k, kink in enumerate(kinks):
            heights[k, self.points.of_kink(kink)] = self.z[k] * self.sizes.kinks[k]
        return casadi.vertcat(states, controls @ casadi.DM(readers[0]), *lags, self.clock.T, heights)

    def _at(self, trees: Iterable[Expr], points: list[int]) -> casadi.SX:
        """Some trees at some points, over (tree, point)."""
        point, varying = symbols(self.names)
        fixed, constants = symbols(self.constants)
        function = casadi.Function("f", [point, fixed], [casadi.cse(column(trees, varying | constants))])
        return function.map(len(points))(
            self.table[:, points], casadi.vertcat(casadi.SX(0, 1), *self.constants.values())
        )

    def _dynamics(self, velocity: casadi.SX) -> Iterator[_Rows]:
        """The differential equations, the initial state and the jumps."""
        x, sizes, cells = self.x, self.sizes.states, self.points.cells
        slopes = sum(casadi.kron(x[:, cells[:, j].tolist()], casadi.DM(SLOPES[:, j]).T) for j in range(len(SHARES)))
        widths = casadi.kron(self.h, casadi.DM.ones(len(WEIGHTS)))
        yield _Rows(slopes - casadi.diag(1 / sizes) @ velocity @ casadi.diag(widths), equal=True)
        initial = column((self.problem.equations.states[name].initial for name in self.states), self.constants)
        yield _Rows(x[:, 0] - initial / sizes, equal=True)
        for event, before, after in self.points.jumps:
            landing = x[:, before] if event is None else self._at(self.events[event], [before]) / sizes
            yield _Rows(x[:, after] - landing, equal=True)

    def _constraints(self, end: Mapping[str, casadi.SX]) -> tuple[list[_Rows], casadi.SX]:
        """The user's constraints, less their slack or misses; and those misses."""
        rows, misses = [], casadi.SX(0, 1)
        for k, (constraint, excess) in enumerate(
            zip(self.problem.terms.constraints, self.epigraph.excesses, strict=True)
        ):
            values = self._at([excess], self._held_at(constraint)) if constraint.along_path else column([excess], end)
            values = casadi.vec(values) / self.sizes.constraints[k]
            give = self.slack
            if constraint.equality:
                give = casadi.SX.sym("miss", values.numel())
                misses = casadi.vertcat(misses, give)
            rows.append(_Rows(values - give, constraint.equality, owner=k))
        return rows, misses

    def _held_at(self, constraint: Constraint) -> list[int]:
        """The points at which a path constraint is imposed. A linear control can meet an equality at nodes only."""
        problem, cells = self.problem, self.points.cells
        points = sorted({*cells[:, -1].tolist(), *self._starts()}) if constraint.equality else self._everywhere()
        if constraint.excess.names.isdisjoint([*problem.system.inputs, *problem.decisions]) and not self.points.jumps:
            return points[1:]  # nothing can change it at the start, which was checked before solving
        return points

    def _bounds_and_kinks(self, end: Mapping[str, casadi.SX]) -> Iterator[_Rows]:
        for control, excess in self.problem.moving_bounds:
            yield _Rows(self._at([excess], self._everywhere()) / self.sizes.controls[control], equal=False)
        for k, kink in enumerate(self.epigraph.kinks):
            values = self._at(kink.excesses, self.points.collocated) if kink.running else column(kink.excesses, end)
            yield _Rows(values / self.sizes.kinks[k], equal=False)

    def _starts(self) -> list[int]:
        """The points just after the breakpoints."""
        return list(self.points.cells[self.mesh.at_breakpoint, 0].tolist())

    def _everywhere(self) -> list[int]:
        return sorted({*self.points.collocated, *self._starts(), self.points.last})
