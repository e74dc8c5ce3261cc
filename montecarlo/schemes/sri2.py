"""Rößler's SRI2 through sdeint: strong order one for any noise, a path at a time and far slower.

It takes the same Wiener increments as the other schemes. sdeint proposes each path's next state, and the
generated step then takes it over, cut off at zero.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stochepi.errors import ModelError
from stochepi.expressions.tree import ZERO, Expr, total, var
from stochepi.expressions.variables import internal
from stochepi.io.interrupts import check_cancelled
from stochepi.montecarlo.batch import P_PHASE, P_TIME, Batch, column_of
from stochepi.montecarlo.path_kernel import refresh_inputs, run_operations
from stochepi.montecarlo.philox import normals
from stochepi.montecarlo.process import Process
from stochepi.montecarlo.schemes.interface import Stepper, as_terms
from stochepi.montecarlo.schemes.stepping import Move, SteppingScheme
from stochepi.montecarlo.timeline import INDEX, KIND, START, STEPS, WIDTH, one_by_one
from stochepi.native.code import address, run_code
from stochepi.native.source import Frame
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.system import System

_MOST_COEFFICIENTS = 40_000  # states, or Wiener processes, times Wiener processes: each is a row of 2 kB in a block


class Sri2(SteppingScheme):
    """Rößler's stochastic Runge-Kutta scheme."""

    name = "sri2"
    strong_order = 1.0
    couples = False  # its Lévy areas are drawn afresh for each step

    def amplification(self, z: Array) -> Array:
        return np.asarray(1 + z + z**2 / 2)  # Heun's

    def derived_expressions(self, equations: Equations) -> list[Expr]:
        """For each state, its drift and then its coefficient of each Wiener process."""
        states, noises = len(equations.states), len(equations.diffusion)
        if max(states, noises) * noises > _MOST_COEFFICIENTS:
            raise ModelError(
                f'method="sri2": {states:,} states and {noises:,} Wiener processes are too many, since it works on '
                f'whole matrices, of at most {_MOST_COEFFICIENTS:,} entries. Use method="euler".'
            )
        trees = []
        for name, velocity in equations.velocity.items():
            trees += [velocity, *(coefficients.get(name, ZERO) for coefficients in equations.diffusion)]
        return trees

    def scratch(self, process: Process) -> dict[Expr, float]:
        proposals = map(_proposal, process.system.equations.states)
        return dict.fromkeys([*proposals, *self._terms(process.system)], 0.0)

    def move(self, process: Process) -> Move:
        states = {name: process.floored(name, _proposal(name)) for name in process.system.equations.states}
        return Move(states, cut=total(value - _proposal(name) for name, value in states.items()))

    def stepper(self, process: Process, frame: Frame) -> Stepper:
        states, terms = process.system.equations.states, self._terms(process.system)
        one_path = dataclasses.replace(frame, stride=1)
        return _SdeintStepper(
            step=super().stepper(process, frame).step,
            terms=one_path.source({variable.name: tree for variable, tree in terms.items()}, loop=False),
            state_rows=frame.span([var(name) for name in states]),
            proposal_rows=frame.span([_proposal(name) for name in states]),
            term_rows=frame.span(list(terms)),
            floor=np.array([-np.inf if state.signed else 0 for state in states.values()]),
        )

    def _terms(self, system: System) -> dict[Expr, Expr]:
        return as_terms(map(system.close, self.derived_expressions(system.equations)))


def _proposal(state: str) -> Expr:
    return internal(f"next.{state}")


@dataclass(frozen=True)
class _SdeintStepper(Stepper):
    state_rows: slice
    proposal_rows: slice
    term_rows: slice
    floor: Array

    def advance(self, batch: Batch, operations: Array) -> None:
        for operation in one_by_one(operations):
            if operation[KIND] == STEPS:
                if not batch.paths.running[0]:
                    continue
                self._propose(batch, int(operation[INDEX]), operation[START], operation[WIDTH])
            run_operations(batch, operation[None])

    def _propose(self, batch: Batch, step: int, t: float, h: float) -> None:
        """Writes each path's proposal for the step of that number."""
        import sdeint

        paths, p, seed, noises = batch.paths, batch.scratch.p, int(batch.shared.seed), batch.shared.noises
        z = normals(seed, paths.first, paths.size, noises, skip=step * noises)
        p[P_TIME], p[P_PHASE] = t, t + h / 2
        refresh_inputs(batch, step)
        for i, number in enumerate(paths.numbers[: paths.running[0]].tolist()):
            check_cancelled()
            column = column_of(paths, i)
            drift, diffusion = self._coefficients(column.copy(), p)
            random = np.random.default_rng([seed, number, step])
            increments = z[number - paths.first][None] * np.sqrt(h)
            areas = sdeint.Ikpw(increments, h, generator=random)[1]
            start, span = column[self.state_rows].copy(), np.array([t, t + h])
            path = sdeint.itoSRI2(drift, diffusion, start, span, dW=increments, I=areas, generator=random)
            column[self.proposal_rows] = path[-1]

    def _coefficients(self, w: Array, p: Array) -> tuple[Callable[[Array, float], Array], ...]:
        """The drift and the diffusion as functions of state and time, with a path's other values taken from `w`."""
        terms = address(self.terms)

        def table(x: Array, t: float) -> Array:
            w[self.state_rows], p[P_TIME] = np.maximum(x, self.floor), t
            run_code(terms, w, p)
            return w[self.term_rows].reshape(len(x), -1).copy()

        return (lambda x, t: table(x, t)[:, 0]), (lambda x, t: table(x, t)[:, 1:])
