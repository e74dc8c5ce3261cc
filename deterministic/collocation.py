"""The direct method: three-point Radau collocation (order five, stable on stiff models), solved by IPOPT.

States are a cubic on each cell and controls a line, so a delayed value is a fixed combination of the
unknowns. Mesh, parameters and sizes are arguments of the programme, which similar solves therefore share.
"""

import collections
import threading
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import scipy.sparse

from stochepi.deterministic.algebra import column, symbols
from stochepi.deterministic.kinks import Kink, Smoothed
from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import Attempt, Setting, Trial
from stochepi.expressions.tree import PHASE, TIME, evaluate, var
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import SAME_TIME
from stochepi.system.system import values_of

SHARES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
WEIGHTS = np.array([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])
_BASIS = np.linalg.inv(np.vander(SHARES, increasing=True))  # from values at SHARES to powers
_SLOPES = (np.vander(SHARES[1:], 3, increasing=True) * [1, 2, 3]) @ _BASIS[1:]
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-7,
        "max_iter": 400,
        "mu_strategy": "adaptive",
        "bound_relax_factor": 1e-10,
        "bound_push": 1e-4,
        "bound_frac": 1e-4,
    },
}
_local = threading.local()  # a solver keeps state while it runs, so threads do not share one


@dataclass(frozen=True)
class _Layout:
    """The points at which states are unknown: the start, one after each event, and three per cell."""

    times: Array
    sides: Array  # +1 or -1: the side of its time to which a point belongs
    cells: Array  # over (cell, 4): the points at SHARES
    jumps: tuple[tuple[int, int, int], ...]  # event, point before, point after
    last: int

    @property
    def inner(self) -> list[int]:
        """The points at which the equations are collocated."""
        return list(self.cells[:, 1:].ravel().tolist())

    def points_of(self, kink: Kink) -> list[int]:
        return self.inner if kink.running else [self.last]


def _layout(setting: Setting, mesh: Mesh) -> _Layout:
    events = values_of((event.at for event in setting.system.equations.events), setting.system.constants)
    due = np.searchsorted(mesh.nodes, events - SAME_TIME * setting.horizon)
    times, sides, cells, jumps = [0.0], [1], [], []
    for k, inner in enumerate([*mesh.points(SHARES[1:]), None]):
        # An anchor without an event gets a point of its own too, for the far side of any switch.
        anchor = [-1] if k and inner is not None and mesh.fresh[k] else []
        for event in [*anchor, *np.flatnonzero(due == k)]:
            jumps.append((int(event), len(times) - 1, len(times)))
            times.append(mesh.nodes[k])
            sides.append(-1 if inner is None else 1)
        if inner is not None:
            cells.append(len(times) - 1 + np.arange(4))
            times += list(inner)
            sides += [-1] * 3
    return _Layout(np.array(times), np.array(sides), np.array(cells), tuple(jumps), len(times) - 1)


def _reader(mesh: Mesh, layout: _Layout, delay: float, state: bool) -> Any:
    """The matrix that takes a state's or control's unknowns to its values `delay` before each point."""
    points, weights = np.arange(len(layout.times)), np.ones(len(layout.times))
    then, nudge = layout.times - delay, layout.sides * SAME_TIME * mesh.nodes[-1]
    if delay and not state:
        # Sampling a delayed control would let the optimiser hide spikes between the samples, so each
        # cell sees its projection on quadratics, by Gauss's rule between the nodes of both meshes.
        cuts = np.union1d(mesh.nodes, np.minimum(mesh.nodes + delay, mesh.nodes[-1]))
        gauss = (cuts[:-1, None] + np.diff(cuts)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
        owner, share = _place(mesh, gauss, 0)
        lagrange = np.vander(share, 3) @ np.linalg.inv(np.vander(SHARES[1:], 3)) / WEIGHTS
        mass = np.repeat(np.diff(cuts), 2) / 2 / mesh.widths[owner]
        others = np.setdiff1d(points, layout.inner)
        points, weights = (
            np.append(others, layout.cells[owner, 1:]),
            np.append(weights[others], lagrange * mass[:, None]),
        )
        then, nudge = (
            np.append(then[others], np.repeat(gauss - delay, 3)),
            np.append(nudge[others], np.zeros(3 * len(gauss))),
        )
    cell, share = _place(mesh, then, nudge)
    if state:
        basis, sources, size = (np.vander(share, 4, increasing=True) @ _BASIS, layout.cells[cell], len(layout.times))
    else:
        share = share if delay else SHARES[abs(share[:, None] - SHARES).argmin(axis=1)]
        basis, sources, size = np.column_stack([1 - share, share]), mesh.ends[cell], mesh.size
    entries = (basis * weights[:, None]).ravel(), (sources.ravel(), np.repeat(points, basis.shape[1]))
    matrix = scipy.sparse.csc_matrix(entries, (size, len(layout.times)))
    matrix.eliminate_zeros()
    return matrix


def _place(mesh: Mesh, times: Array, nudge: Any) -> tuple[Array, Array]:
    cell = np.clip(np.searchsorted(mesh.nodes, times + nudge) - 1, 0, len(mesh.widths) - 1)
    return cell, np.clip((times - mesh.nodes[cell]) / mesh.widths[cell], 0, 1)


class Collocation:
    """Solves a setting on any mesh."""

    first_cells, most_cells, tolerance, slack = 16, 1024, 1e-4, 1e-6

    def __init__(self, setting: Setting) -> None:
        self.setting, system = setting, setting.system
        self.smoothed = terms = Smoothed(setting)
        bounds = [excess for _, excess in setting.moving_bounds]
        branches = [excess for kink in terms.kinks for excess in kink.excesses]
        self.trees = [*terms.integrands, *terms.excesses, *bounds, terms.terminal, *branches]
        lagged = [var(name) for name, _ in system.lags]
        needed = system.equations.needed([*self.trees, *lagged, *map(var, system.equations.draining)])
        self.states = needed or list(setting.velocity)[:1]
        self.sizes = setting.state_sizes[[list(setting.velocity).index(name) for name in self.states]]
        self.events = [
            tuple(system.close(event.assignments.get(name, var(name))) for name in self.states)
            for event in system.equations.events
        ]
        self.ranges = np.array(list(setting.goal.decisions.values())).reshape(-1, 2).T
        self.decision_sizes = np.maximum(abs(self.ranges).max(axis=0), 1e-300)

    def starts(self) -> list[Trial]:
        """The plans to start from."""
        ranked = sorted(self.setting.trials, key=self.setting.rank)
        return ranked[:1] if self.setting.convex else ranked + self.setting.scattered(2 * len(self.ranges.T))

    def solve(self, mesh: Mesh, guess: Trial, margins: Array, elastic: bool = False) -> Attempt:
        """The optimum with constraints tightened by `margins`; if `elastic`, the plan that breaks them least."""
        setting, layout = self.setting, _layout(self.setting, mesh)
        solver, owners, equal = self._programme(mesh, layout)
        along = guess.fine.trajectory.at(np.minimum(layout.times, guess.fine.trajectory.end), layout.sides)
        states = np.array([along[name] for name in self.states]) / self.sizes[:, None]
        decisions = np.array([value for _, value in guess.policy.decisions])
        draining, kinks = setting.system.equations.draining, self.smoothed.kinks
        heights = [
            setting.values(k.node, guess, layout.times, layout.sides)[layout.points_of(k)] / k.size for k in kinks
        ]

        def unknowns(x: Any, u: Any, d: Any, slack: float, misses: float, free: float = 0) -> Array:
            return np.concatenate(
                [
                    np.broadcast_to(x, states.shape).T.ravel(),
                    np.broadcast_to(u / setting.control_sizes[:, None], (len(setting.controls), mesh.size)).T.ravel(),
                    d / self.decision_sizes,
                    [slack],
                    np.full(np.count_nonzero(equal & (owners >= 0)), misses),
                    *(z + free for z in heights),
                ]
            )

        floor = np.array([[-1e-9 if name in draining else -np.inf] for name in self.states])
        give = np.inf if elastic else 0
        # Per cell, since IPOPT's tolerance is on each bound and its barrier on their sum.
        cost_size = max(abs(guess.fine.cost), 1e-3 * setting.cost_size) / len(mesh.widths)
        upper = np.where(equal, 0, -np.append(margins, 0)[owners])
        phases = layout.times + layout.sides * 1e-9 * setting.horizon
        sizes = [
            self.sizes,
            setting.control_sizes,
            self.decision_sizes,
            setting.constraint_sizes,
            [k.size for k in kinks],
        ]
        weight = setting.goal.sign / cost_size * (1e-7 if elastic else 1)
        result = solver(
            x0=unknowns(states, mesh.read(guess.policy), decisions, setting.breach(guess) * elastic, 0),
            lbx=unknowns(floor, setting.low[:, None], self.ranges[0], 0, -give, -np.inf),
            ubx=unknowns(np.inf, setting.high[:, None], self.ranges[1], give, give, np.inf),
            lbg=np.where(equal, 0, -np.inf),
            ubg=upper,
            p=np.concatenate(
                [layout.times, phases, mesh.widths, list(setting.system.constants.values()), *sizes, [weight]]
            ),
        )
        stats, x = solver.stats(), result["x"].full().ravel()[states.size :]
        count = len(setting.controls) * mesh.size
        values = x[:count].reshape(mesh.size, len(setting.controls)) * setting.control_sizes
        chosen = np.clip(x[count : count + len(decisions)] * self.decision_sizes, *self.ranges)
        pulls = np.bincount(owners + 1, result["lam_g"].full().ravel(), len(margins) + 1)[1:]
        return Attempt(
            policy=mesh.write(setting, values.T, chosen),
            cost=float(result["f"]) / weight,
            prices=pulls * cost_size / setting.constraint_sizes,
            status="" if stats["success"] else f"IPOPT ended with {stats['return_status']}",
        )

    def _programme(self, mesh: Mesh, layout: _Layout) -> tuple[Any, Array, Array]:
        setting, system = self.setting, self.setting.system
        delays = [0.0, *(float(evaluate(delay, system.constants)) for _, delay in system.lags)]
        kinds = [False, *(name in system.model.states for name, _ in system.lags)]
        readers = [_reader(mesh, layout, delay, kind) for delay, kind in zip(delays, kinds, strict=True)]
        key = (
            tuple((name, setting.velocity[name], system.equations.initial[name]) for name in self.states),
            (
                tuple(self.trees),
                tuple(self.events),
                tuple(system.constants),
                tuple(system.lags),
                setting.goal.constraints,
            ),
            (setting.controls, setting.decisions, layout.jumps),
            tuple((m.shape, m.data.tobytes(), m.indices.tobytes(), m.indptr.tobytes()) for m in readers),
        )
        kept = _local.__dict__.setdefault("programmes", collections.OrderedDict())
        kept[key] = kept.pop(key, None) or self._transcribe(mesh, layout, readers)
        while len(kept) > 12:
            kept.popitem(last=False)
        return kept[key]  # type: ignore[no-any-return]

    def _transcribe(self, mesh: Mesh, layout: _Layout, readers: list[Any]) -> tuple[Any, Array, Array]:
        """The solver; and for each row of its constraints, the user's constraint (or -1) and if it is an equation."""
        setting, system, terms, sym = self.setting, self.setting.system, self.smoothed, casadi.SX.sym
        n, points = len(self.states), len(layout.times)
        x, u = sym("x", n, points), sym("u", len(setting.controls), mesh.size)
        d, slack = sym("d", len(setting.decisions)), sym("slack")
        clock, h, weight = sym("t", points, 2), sym("h", len(mesh.widths)), sym("weight")
        given, constants = symbols(system.constants)
        sizes = [
            sym("size", k)
            for k in (n, len(setting.controls), len(setting.decisions), len(terms.excesses), len(terms.kinks))
        ]
        constants |= {name: d[k] * sizes[2][k] for k, name in enumerate(setting.decisions)}
        shared = casadi.vertcat(casadi.SX(0, 1), *constants.values())

        states, controls = casadi.diag(sizes[0]) @ x, casadi.diag(sizes[1]) @ u
        signals = {name: states[k, :] for k, name in enumerate(self.states)}
        signals |= {name: controls[k, :] for k, name in enumerate(setting.controls)}
        lags = [signals[name] @ casadi.DM(m) for (name, _), m in zip(system.lags, readers[1:], strict=True)]
        heights = [sym("z", 1, len(layout.points_of(kink))) for kink in terms.kinks]
        lifted = casadi.SX.zeros(len(heights), points)
        for k, kink in enumerate(terms.kinks):
            lifted[k, layout.points_of(kink)] = heights[k] * sizes[4][k]
        table = casadi.vertcat(states, controls @ casadi.DM(readers[0]), *lags, clock.T, lifted)
        names = [*self.states, *system.inputs, TIME.name, PHASE.name, *(kink.name for kink in terms.kinks)]
        (point, local), (fixed, named) = symbols(names), symbols(constants)

        def at(trees: Any, where: Any) -> Any:
            function = casadi.Function("f", [point, fixed], [casadi.cse(column(trees, local | named))])
            return function.map(len(where))(table[:, list(where)], shared)

        inner, rows = layout.inner, []
        rates = at([*(setting.velocity[name] for name in self.states), *terms.integrands], inner)
        slopes = sum(casadi.kron(x[:, layout.cells[:, j].tolist()], casadi.DM(_SLOPES[:, j]).T) for j in range(4))
        widths = casadi.kron(h, casadi.DM.ones(3))
        rows.append((slopes - casadi.diag(1 / sizes[0]) @ rates[:n, :] @ casadi.diag(widths), -1, True))
        rows.append(
            (x[:, 0] - column((system.equations.initial[k] for k in self.states), constants) / sizes[0], -1, True)
        )
        for event, before, after in layout.jumps:
            rows.append(
                (x[:, after] - (x[:, before] if event < 0 else at(self.events[event], [before]) / sizes[0]), -1, True)
            )

        integrals = rates[n:, :] @ casadi.kron(h, casadi.DM(WEIGHTS))
        end = constants | {name: table[k, layout.last] for k, name in enumerate(names)}
        end |= {f"@integral{k}": integrals[k] for k in range(len(terms.integrands))}
        starts = layout.cells[mesh.fresh, 0].tolist()
        everywhere, misses = sorted({*inner, *starts, layout.last}), []
        for k, (constraint, excess) in enumerate(zip(setting.terms.constraints, terms.excesses, strict=True)):
            where = sorted({*inner[2::3], *starts}) if constraint.equality else everywhere
            if excess.names.isdisjoint([*system.inputs, *setting.decisions]) and not layout.jumps:
                where = where[1:]  # nothing can change it at the start, which was checked before solving
            value = casadi.vec(at([excess], where) if constraint.along_path else column([excess], end)) / sizes[3][k]
            misses += [sym("miss", value.numel())] * constraint.equality
            rows.append((value - (misses[-1] if constraint.equality else slack), k, constraint.equality))
        rows += [(at([excess], everywhere) / sizes[1][k], -1, False) for k, excess in setting.moving_bounds]
        for k, kink in enumerate(terms.kinks):
            value = at(kink.excesses, inner) if kink.running else column(kink.excesses, end)
            rows.append((value / sizes[4][k], -1, False))

        miss = casadi.vertcat(casadi.SX(0, 1), *misses)
        cost = integrals[0] + column([terms.terminal], end)
        programme = {
            "x": casadi.vertcat(casadi.vec(x), casadi.vec(u), d, slack, miss, *(z.T for z in heights)),
            "p": casadi.vertcat(casadi.vec(clock), h, given, *sizes, weight),
            "f": weight * cost + slack + casadi.sumsqr(miss),
            "g": casadi.densify(casadi.vertcat(*(casadi.vec(row) for row, _, _ in rows))),
        }
        counts = [row.numel() for row, _, _ in rows]
        owners, equal = (np.repeat([row[k] for row in rows], counts) for k in (1, 2))
        return casadi.nlpsol("plan", "ipopt", programme, _OPTIONS), owners, equal
