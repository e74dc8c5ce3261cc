"""The exact optimum of a small jump process, by plain dynamic programming on every state that it can reach.

It shares nothing with the HJB engine but the parser: no grid, no box and no dropped totals. It takes one control, in
which the rates and the cost are linear or quadratic.
"""

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from stochepi.expressions.tree import evaluate
from stochepi.expressions.variables import at_time
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of


class Lattice:
    def __init__(self, problem):
        self.equations, self.objective = equations_of(problem.model), objective_of(problem)
        ((self.control, bounds),) = self.equations.controls.items()
        self.bounds, self.names = list(map(self.equations.value, bounds)), list(self.equations.states)
        self.changes = np.array([[flow.change.get(name, 0) for name in self.names] for flow in self.equations.flows])
        self.states, self.index = self.explore()
        self.stopped = self.has_left(self.states)
        landings = [self.landing(self.states, change).tolist() for change in self.changes]
        self.targets = np.array([[self.index.get(tuple(x), 0) for x in landed] for landed in landings])

    def at(self, tree, states, u=0.0, t=0.0):
        point = {**self.equations.constants, **dict(zip(self.names, states.T * 1.0, strict=True)), **at_time(t)}
        return evaluate(tree, point | {self.control: u}) + np.zeros(len(states))

    def has_left(self, states):
        return np.any([self.at(edge.overshoot, states) >= 0 for edge in self.objective.exits], axis=0) | (
            np.zeros(len(states), bool)
        )

    def rates(self, states, u, t=0.0):
        running = ~self.has_left(states)
        return np.array(
            [
                np.where(running & (states + change >= 0).all(axis=1), self.at(flow.rate, states, u, t), 0)
                for flow, change in zip(self.equations.flows, self.changes, strict=True)
            ]
        )

    def landing(self, states, change):
        landed = states + change
        for edge in self.objective.edges:
            k, position = self.names.index(edge.state), self.equations.value(edge.position)
            if edge.reflects:
                landed[:, k] = landed[:, k].clip(
                    *((None, np.floor(position)) if edge.high else (np.ceil(position), None))
                )
        return landed

    def explore(self):
        index, front = {}, {tuple(round(x) for x in self.equations.start.values())}
        while front:
            index.update({state: len(index) + k for k, state in enumerate(front)})
            states = np.array(list(front))
            possible = sum(self.rates(states, u) for u in self.bounds) > 0
            landed = [self.landing(states[ok], change) for ok, change in zip(possible, self.changes, strict=True)]
            front = {state for state in map(tuple, np.concatenate(landed).tolist()) if state not in index}
        return np.array(list(index)), index

    def terms(self, u, t=0.0):
        cost = self.objective.sign * self.at(self.objective.cost, self.states, u, t)
        return np.where(self.stopped, 0, cost), self.rates(self.states, u, t)

    def parabola(self, t=0.0):
        """The cost and the rates at the control's low bound, middle and high bound."""
        return [self.terms(u, t) for u in np.linspace(*self.bounds, 3)]

    def best(self, v, parabola):
        """The least Hamiltonian, and the control that gives it."""
        gains = v[self.targets] - v
        low, middle, high = (cost + (rates * gains).sum(axis=0) for cost, rates in parabola)
        slope, bend = (high - low) / 2, (high + low) / 2 - middle
        x = np.where(bend > 0, np.clip(-slope / np.maximum(2 * bend, abs(slope) + 1e-300), -1, 1), -np.sign(slope))
        return middle + slope * x + bend * x * x, np.interp(x, [-1, 1], self.bounds)

    def value(self):
        """The optimal cost from each state."""
        sign, discount = self.objective.sign, self.objective.discount
        leaving = sign * self.at(self.objective.exit_cost, self.states)
        if self.objective.horizon:
            timed = any("@t" in tree.names for tree in [self.objective.cost, *self.equations.rates])
            steady = self.parabola()

            def slope(t, v):
                return np.where(self.stopped, 0, discount * v - self.best(v, self.parabola(t) if timed else steady)[0])

            last = np.where(self.stopped, leaving, sign * self.at(self.objective.terminal_cost, self.states))
            span = (self.objective.horizon, 0)
            return sign * scipy.integrate.solve_ivp(slope, span, last, t_eval=[0], rtol=1e-8, atol=1e-10).y[:, 0]
        count, parabola = len(self.states), self.parabola()
        u, v = np.full(count, self.bounds[1]), np.zeros(count)
        for _ in range(10_000):  # a switch of the control may move by only a few states each time
            cost, rates = self.terms(u)
            rows = np.tile(np.arange(count), len(rates))
            jumps = scipy.sparse.csc_array((rates.ravel(), (rows, self.targets.ravel())), (count, count))
            diagonal = scipy.sparse.diags_array(np.where(self.stopped, 1, rates.sum(axis=0) + discount))
            old, v = v, solve((diagonal - jumps).tocsc(), np.where(self.stopped, leaving, cost))
            # The start is state 0. States that cost nothing keep the rounding of the dearest.
            if np.isclose(v[0], old[0], rtol=1e-9, atol=0) and abs(v - old).max() <= 1e-9 * abs(v).max():
                return sign * v
            u = self.best(v, parabola)[1]
        raise RuntimeError("policy iteration did not converge")


def solve(matrix, b):
    """If no state can be come back to, the order of the graph's components makes the matrix triangular."""
    count, labels = scipy.sparse.csgraph.connected_components(matrix, connection="strong")
    if count < len(b):
        return scipy.sparse.linalg.spsolve(matrix, b)
    order = np.argsort(labels)
    return scipy.sparse.linalg.spsolve(matrix[order][:, order], b[order], permc_spec="NATURAL")[labels]


def exact_cost(problem):
    return float(Lattice(problem).value()[0])
