"""The nonlinear programme that collocation makes of a problem on a mesh.

Its unknowns are, in order: the states at each point, the controls' values, the decisions, the slack of the
inequalities, the miss of each equality, and the kinks. Each is in units of its size, and some states are
the logarithm of that. Times, parameters and sizes
are arguments of the programme, so similar solves share one.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import casadi
import numpy as np
import scipy.sparse

from stochepi.deterministic.algebra import column, symbols
from stochepi.deterministic.cost_terms import COST_SO_FAR
from stochepi.deterministic.derivatives import derivatives_in_pieces
from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.radau import SHARES, SLOPES, WEIGHTS, Points, control_reader, state_reader
from stochepi.deterministic.transcription import Forms, Sizes, Transcription
from stochepi.deterministic.watch import Watch
from stochepi.expressions.tree import Expr, evaluate
from stochepi.io.interrupts import check_cancelled, in_background
from stochepi.numerics.arrays import Array
from stochepi.system.objective import Constraint

NO_CONSTRAINT = -1
LEAST_AMOUNT = 1e-140  # of a state's size: its logarithm stops falling here, where its square can still be divided by
FLOOR = -1e-9  # of a draining compartment's size; an interior-point method needs room around one that stays empty
ELASTIC_WEIGHT = 1e-7  # of the cost while the violation is minimised: only enough to settle ties
# The weights that pin corners to their branches, tried in turn until their term is under this share of the cost.
PINNING_WEIGHTS, PINNED = (1e2, 1e3, 1e4, 1e5, 1e6), 1e-5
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
        "max_iter": 250,  # after which a fresh start from the last iterate is the better use of time
        "mu_strategy": "adaptive",
        "bound_relax_factor": 1e-10,  # so that limits hold to rounding
        "bound_push": 1e-4,  # these two keep a start from the last mesh near the bounds on which it rests
        "bound_frac": 1e-4,
        # The unknowns are scaled already. MUMPS's own scaling is misled by a trough, and then pivots for minutes.
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
    },
}


class Programme(NamedTuple):
    """IPOPT, and what each row of its constraints is."""

    solver: casadi.Function
    owners: Array  # the number of the user's constraint, or NO_CONSTRAINT
    equal: Array
    pinned: Array  # over (branch, point): the rows whose products pin the corners
    watch: Watch  # the solver calls it, but does not keep it alive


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


@contextlib.contextmanager
def programme_for(written: Transcription, mesh: Mesh, points: Points, forms: Forms) -> Iterator[Programme]:
    """Lends the programme on a mesh, which is built unless a like one was kept.

    After an exception it is not kept, since IPOPT may still be winding down in it.
    """
    system = written.problem.system
    readers = [control_reader(mesh, points, 0.0)]
    for lag in system.lags:
        reader = state_reader if lag.name in system.equations.states else control_reader
        readers.append(reader(mesh, points, float(evaluate(lag.delay, system.constants))))
    matrices = tuple((m.shape, m.data.tobytes(), m.indices.tobytes(), m.indptr.tobytes()) for m in readers)
    key, kept = (written.structure, points.jumps, np.array(forms).tobytes(), matrices), _kept.programmes
    # Taken out and put back, so that the oldest in the dict is the one longest unused.
    if (programme := kept.pop(key, None)) is None:
        programme = in_background(lambda: _Builder(written, mesh, points, forms, readers).programme())
    yield programme
    kept[key] = programme
    while len(kept) > _KEPT_PROGRAMMES:
        del kept[next(iter(kept))]


class _Builder:
    """The symbols of one programme. `readers` are those of the present controls, and then of each lag."""

    def __init__(
        self,
        written: Transcription,
        mesh: Mesh,
        points: Points,
        forms: Forms,
        readers: Sequence[scipy.sparse.csc_matrix],
    ) -> None:
        self.problem, self.written, self.states = written.problem, written, written.states
        self.mesh, self.points, (self.logarithms, self.empty) = mesh, points, forms
        problem, kinks, sym = self.problem, self.written.kinks, casadi.SX.sym

        self.x = sym("x", len(self.states), len(points.times))
        self.amounts = _either(
            self.logarithms, lambda: casadi.exp(self.x), self.x
        )  # the states, in units of their sizes
        self.u = sym("u", len(problem.controls), mesh.size)
        self.d, self.slack = sym("d", len(problem.decisions)), sym("slack")
        self.z = [sym("z", 1, len(points.of_kink(kink))) for kink in kinks]

        self.clock, self.h = sym("t", len(points.times), len(written.given)), sym("h", len(mesh.widths))
        self.given, self.constants = symbols([*problem.system.constants, *written.smoother.scales])
        sized = (self.states, problem.controls, problem.decisions, problem.terms.constraints, kinks)
        self.sizes = Sizes(*(sym("size", len(things)) for things in sized))
        self.constants |= {name: self.d[k] * self.sizes.decisions[k] for k, name in enumerate(problem.decisions)}

        self.names = [*self.states, *problem.system.inputs, *written.given, *(k.variable.name for k in kinks)]
        self.table = self._table(readers)

    def programme(self) -> Programme:
        integrals, n = self.written.integrals, len(self.states)
        trees = [*(self.written.velocity[name] for name in self.states), *(i.operand for i in integrals)]
        rates = self._at(trees, self.points.collocated)
        spans = casadi.kron(self.h, casadi.DM(WEIGHTS))
        totals = rates[n:, :] @ spans
        end = self.constants | {name: self.table[k, self.points.last] for k, name in enumerate(self.names)}
        end |= {integral.variable.name: totals[k] for k, integral in enumerate(integrals)}

        constraints, misses = self._constraints(end)
        pinned = [self._excesses(k, end) for k, kink in enumerate(self.written.kinks) if kink.pinned]
        sides = casadi.horzcat(casadi.SX(2, 0), *pinned)
        rows = [*self._dynamics(rates[:n, :]), *constraints, *self._bounds_and_kinks(end), _Rows(sides, equal=False)]
        weight, pinning = casadi.SX.sym("weight"), casadi.SX.sym("pinning")
        terminal = column([self.written.terminal], end)
        cost = end[COST_SO_FAR.name] + terminal
        nlp = {
            "x": casadi.vertcat(
                casadi.vec(self.x), casadi.vec(self.u), self.d, self.slack, misses, *(z.T for z in self.z)
            ),
            "p": casadi.vertcat(casadi.vec(self.clock), self.h, self.given, *self.sizes, weight, pinning),
            "f": weight * cost + self.slack + casadi.sumsqr(misses) + pinning * casadi.dot(sides[0, :], sides[1, :]),
            "g": casadi.densify(casadi.vertcat(*(casadi.vec(row.values) for row in rows))),
        }
        # The same "f" as a column of terms, each of which reads few unknowns.
        running = rates[n + [integral.variable for integral in integrals].index(COST_SO_FAR), :].T * spans
        terms = [weight * running, weight * terminal, self.slack, misses**2, pinning * (sides[0, :] * sides[1, :]).T]
        derivatives = derivatives_in_pieces(nlp["x"], nlp["p"], casadi.vertcat(*terms), nlp["g"])
        counts, watch = [row.values.numel() for row in rows], Watch(nlp["x"].numel())
        check_cancelled()
        return Programme(
            solver=casadi.nlpsol("plan", "ipopt", nlp, _IPOPT_OPTIONS | derivatives | watch.options()),
            owners=np.repeat([row.owner for row in rows], counts),
            equal=np.repeat([row.equal for row in rows], counts),
            pinned=np.arange(sum(counts[:-1]), sum(counts)).reshape(-1, 2).T,
            watch=watch,
        )

    def _table(self, readers: Sequence[scipy.sparse.csc_matrix]) -> casadi.SX:
        """The value of each of `names` at each point, in the model's own units."""
        problem, kinks = self.problem, self.written.kinks
        states, controls = casadi.diag(self.sizes.states) @ self.amounts, casadi.diag(self.sizes.controls) @ self.u
        signals = {name: states[k, :] for k, name in enumerate(self.states)}
        signals |= {name: controls[k, :] for k, name in enumerate(problem.controls)}
        lags = []
        for lag, reader in zip(problem.system.lags, readers[1:], strict=True):
            if lag.name in self.states and self.logarithms[k := self.states.index(lag.name)].all():
                lags.append(self.sizes.states[k] * casadi.exp(self.x[k, :] @ casadi.DM(reader)))
            else:
                lags.append(signals[lag.name] @ casadi.DM(reader))
        heights = casadi.SX.zeros(len(kinks), len(self.points.times))
        for k, kink in enumerate(kinks):
            heights[k, self.points.of_kink(kink)] = self.z[k] * self.sizes.kinks[k]
        return casadi.vertcat(states, controls @ casadi.DM(readers[0]), *lags, self.clock.T, heights)

    def _at(self, trees: Iterable[Expr], points: list[int]) -> casadi.SX:
        """Some trees at some points, over (tree, point)."""
        check_cancelled()
        point, varying = symbols(self.names)
        fixed, constants = symbols(self.constants)
        function = casadi.Function("f", [point, fixed], [casadi.cse(column(trees, varying | constants))])
        return function.map(len(points))(
            self.table[:, points], casadi.vertcat(casadi.SX(0, 1), *self.constants.values())
        )

    def _dynamics(self, velocity: casadi.SX) -> Iterator[_Rows]:
        """The differential equations, the initial state and the jumps."""
        x, amounts, sizes, cells = self.x, self.amounts, self.sizes.states, self.points.cells

        def slopes(values: casadi.SX) -> casadi.SX:
            ends = [values[:, cells[:, j].tolist()] for j in range(len(SHARES))]
            return sum(casadi.kron(end, casadi.DM(SLOPES[:, j]).T) for j, end in enumerate(ends))

        changes = casadi.diag(1 / sizes) @ velocity @ casadi.diag(casadi.kron(self.h, casadi.DM.ones(len(WEIGHTS))))
        collocated = self.points.collocated
        in_logarithms = np.repeat(self.logarithms[:, cells[:, 0]], len(WEIGHTS), axis=1)
        defects = slopes(amounts) - changes
        defects = _either(in_logarithms, lambda: slopes(x) - changes / (amounts[:, collocated] + LEAST_AMOUNT), defects)
        yield _Rows(_either(self.empty[:, collocated], lambda: x[:, collocated], defects), equal=True)
        initial = column((self.problem.equations.states[name].initial for name in self.states), self.constants)
        yield self._landing(0, initial / sizes)
        for event, before, after in self.points.jumps:
            if event is None:
                yield self._landing(after, amounts[:, before])
            else:
                yield self._landing(after, self._at(self.written.events[event], [before]) / sizes)

    def _landing(self, point: int, amounts: casadi.SX) -> _Rows:
        """The equations that give the states these amounts at a point."""
        unknowns = _either(self.logarithms[:, [point]], lambda: casadi.log(amounts + LEAST_AMOUNT), amounts)
        return _Rows(self.x[:, point] - unknowns, equal=True)

    def _constraints(self, end: Mapping[str, casadi.SX]) -> tuple[list[_Rows], casadi.SX]:
        """The user's constraints, less their slack or misses; and those misses."""
        rows, misses = [], casadi.SX(0, 1)
        for k, (constraint, excess) in enumerate(
            zip(self.problem.terms.constraints, self.written.excesses, strict=True)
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
        for control, excess in self.written.bounds:
            yield _Rows(self._at([excess], self._everywhere()) / self.sizes.controls[control], equal=False)
        for k, kink in enumerate(self.written.kinks):
            if not kink.pinned:
                yield _Rows(self._excesses(k, end), equal=False)

    def _excesses(self, k: int, end: Mapping[str, casadi.SX]) -> casadi.SX:
        """Those of a kink, over (branch, point)."""
        kink = self.written.kinks[k]
        values = self._at(kink.excesses, self.points.collocated) if kink.running else column(kink.excesses, end)
        return values / self.sizes.kinks[k]

    def _starts(self) -> list[int]:
        """The points just after the breakpoints."""
        return list(self.points.cells[self.mesh.at_breakpoint, 0].tolist())

    def _everywhere(self) -> list[int]:
        return sorted({*self.points.collocated, *self._starts(), self.points.last})


def _either(chosen: Array, these: Callable[[], casadi.SX], others: casadi.SX) -> casadi.SX:
    """`these` where `chosen`, and `others` elsewhere."""
    if not chosen.any():
        return others
    result, places = casadi.SX(casadi.densify(others)), np.flatnonzero(chosen.T).tolist()
    result[places] = these()[places]
    return result
