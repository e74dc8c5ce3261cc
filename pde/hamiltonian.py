"""The discrete Hamiltonian of a model, generated as one function that tries a control at a row of nodes.

In units of the grid's spacing, with drift b and diffusion D (half the variance) along an axis,

    H = f + Σ [ b·central + max(D, |b|/2)·second − extra·limited ],    extra = max(D, |b|/2) − D.

Without the last term this is monotone. That term takes the added diffusion back wherever second
differences agree with their upwind neighbours, which gives second order, and vanishes at kinks.

An axis of whole people has no such terms. Each jump adds its rate times the gain in value that it brings.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.expressions.polynomials import polynomial
from stochepi.expressions.tree import (
    ZERO,
    Expr,
    apply,
    at_least,
    names_in,
    replace_nodes,
    substitute,
    total,
    var,
    where,
)
from stochepi.expressions.variables import CLOCK, PHASE, TIME, internal
from stochepi.native.code import Code
from stochepi.native.source import Frame, numbered
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis, WholeAxis
from stochepi.pde.control_search import FORCE, plan_trials, search_settings, trial_controls, upwind_side
from stochepi.pde.grid import COLUMNS
from stochepi.pde.jump_rates import exact_at_zero, jumps_on
from stochepi.pde.jumps import Change
from stochepi.system.equations import Equations
from stochepi.system.objective import Objective
from stochepi.system.system import System


class AxisRows(NamedTuple):
    """The rows that each axis has: the kernel fills those up to `taken`, and the generated function the rest."""

    x: Expr  # the state
    slope: Expr  # of the node's index in the state
    bend: Expr  # the index's second derivative over its first
    wall: Expr  # -1 on the low edge, 1 on the high edge, and 0 between
    central: Expr  # the central difference of the value
    second: Expr  # its second difference
    ahead: Expr  # the second difference, limited by that of the next node
    behind: Expr  # by that of the node before
    around: Expr  # by both
    taken: Expr  # the diffusion that wide offsets already carry
    up: Expr  # the monotone weight of the next node
    down: Expr  # that of the node before
    diffusion: Expr


PER_AXIS = len(AxisRows.__annotations__)
X, SLOPE, BEND, WALL, CENTRAL, SECOND, AHEAD, BEHIND, AROUND, TAKEN, UP, DOWN, DIFFUSION = range(PER_AXIS)
# After those of all the axes come two sets of rows for the three pairs of axes, where (i, j) is number i + j - 1.
# Then come the Hamiltonian of the control that was tried, the least so far, and the controls.
# Last are the gain of each jump, and then the rate of each.
PAIRS = 3
MIXED_ROW = COLUMNS * PER_AXIS
COVARIANCE_ROW = MIXED_ROW + PAIRS
HAMILTONIAN_ROW = COVARIANCE_ROW + PAIRS
CONTROL_ROW = HAMILTONIAN_ROW + 2
_MIXED = [internal(f"mixed{k}") for k in range(PAIRS)]
_COVARIANCE = [internal(f"covariance{k}") for k in range(PAIRS)]
_TRIED, _LEAST = internal("tried"), internal("least")


@dataclass(frozen=True)
class Hamiltonian:
    """Generated source, and its argument `p` for each control to be tried; the last settles on the best."""

    system: System  # with all that the source evaluates
    source: Code
    rows: int
    trials: Array
    controls: int
    changes: tuple[Change, ...]  # of the jumps
    timed: bool
    correlated: bool  # whether the noise of two states is
    steered_correlation: bool  # whether that follows the controls
    timed_correlation: bool


@dataclass(frozen=True)
class _Generator:
    """Drift and half the covariance in grid units. On a stretched axis, Ito's term joins the drift."""

    system: System  # which includes them
    drift: list[Expr]
    diffusion: list[Expr]
    cross: dict[int, Expr]  # by the number of the pair

    @property
    def correlated(self) -> bool:
        return any(term is not ZERO for term in self.cross.values())

    def steered_cross_terms(self) -> Expr:
        """The mixed derivatives' part in the Hamiltonian, as far as it bears on the choice of controls."""
        controls = self.system.equations.controls.keys()
        return total(term * _MIXED[k] * 2 for k, term in self.cross.items() if term.names & controls)


def build_hamiltonian(system: System, objective: Objective, axes: tuple[Axis, ...]) -> Hamiltonian:
    """The Hamiltonian over these axes, of a system whose controls are free."""
    equations, controls = system.equations, system.equations.controls.keys()
    all_rows = [_axis_rows(i, axes) for i in range(COLUMNS)]
    real_axes = [axis for axis in axes if not isinstance(axis, WholeAxis)]
    rows = [own for own, axis in zip(all_rows, axes, strict=False) if axis in real_axes]
    cost = exact_at_zero(system.close(objective.cost), axes) * objective.sign
    jumps = jumps_on(system, axes)
    gains = [internal(f"gain{k}") for k in range(len(jumps))]
    rates = [internal(f"rate{k}") for k in range(len(jumps))]

    # Closed forms for the controls come from the rates as written, which are more often linear in them.
    free = _generator(system, equations.rates, rows)
    smooth = _smooth_hamiltonian(cost, free, rows)
    smooth += total(jump.written_rate * gain for jump, gain in zip(jumps, gains, strict=True))
    parabolas = {name: polynomial(smooth, name) for name in controls}
    tried = trial_controls(system, parabolas)

    limited = _generator(free.system, _rates_on_grid(equations, real_axes, rows), rows)
    value, outputs = _discrete_hamiltonian(cost, limited, rows, free.correlated)
    for jump, gain, rate in zip(jumps, gains, rates, strict=True):
        value += jump.rate * gain
        outputs[rate.name] = jump.rate
    outputs[_TRIED.name] = value
    outputs = {name: substitute(tree, tried) for name, tree in outputs.items()}
    score = substitute(value + limited.steered_cross_terms(), tried)
    is_nan = apply("!=", _LEAST, _LEAST)
    keep = apply(">", apply("<", score, _LEAST) + is_nan + FORCE, 0)
    outputs[_LEAST.name] = where(keep, score, _LEAST)
    outputs |= {name: where(keep, tried[name], var(name)) for name in controls}

    variables = [*itertools.chain(*all_rows), *_MIXED, *_COVARIANCE, _TRIED, _LEAST, *map(var, controls)]
    variables += [*gains, *rates]
    settings = search_settings(len(axes), controls)
    frame = Frame(
        rows=numbered(variable.name for variable in variables),
        shared=numbered([TIME.name, PHASE.name, *(setting.name for setting in settings), *system.constants]),
    )
    steered = [i for i, drift in enumerate(free.drift) if drift.names & controls]
    arguments = []
    for trial in plan_trials(steered, parabolas):
        arguments.append([0, 0, *(trial.get(setting, 0) for setting in settings), *system.constants.values()])
    coefficients = [*free.drift, *free.diffusion, *free.cross.values(), *(jump.rate for jump in jumps)]
    in_correlation = names_in(limited.cross.values())
    return Hamiltonian(
        system=limited.system,
        source=frame.source(outputs),
        rows=len(frame.rows),
        trials=np.array(arguments, float),
        controls=len(controls),
        changes=tuple(jump.change for jump in jumps),
        timed=bool(CLOCK & names_in([cost, *coefficients, *itertools.chain(*equations.controls.values())])),
        correlated=free.correlated,
        steered_correlation=bool(in_correlation & controls),
        timed_correlation=bool(in_correlation & CLOCK),
    )


def _axis_rows(i: int, axes: Sequence[Axis]) -> AxisRows:
    """The variables of an axis. Those of one that the grid lacks only keep the kernel's rows in their places."""
    x, *others = (internal(f"axis{i}.{row}") for row in range(PER_AXIS))
    return AxisRows(var(axes[i].name) if i < len(axes) else x, *others)


def _rates_on_grid(equations: Equations, axes: Sequence[Axis], rows: Sequence[AxisRows]) -> list[Expr]:
    """The limited rates. A compartment is empty on its low wall, if the grid reaches zero, and nowhere else."""
    empty = {}
    for axis, own in zip(axes, rows, strict=True):
        empty[apply("<=", own.x, 0)] = apply("<", own.wall, 0) if axis.low == 0 else ZERO
    return [replace_nodes(rate, empty) for rate in equations.limited_rates]


def _generator(system: System, rates: Sequence[Expr], rows: Sequence[AxisRows]) -> _Generator:
    """The generator of the diffusion, if the flows ran at `rates`."""
    equations, states = system.equations, [own.x.name for own in rows]
    velocity = equations.velocity_at(rates)
    unsigned = {apply("abs", rate): rate for rate in rates}  # abs() would hide that a variance is linear in a control
    covariance = {}
    for i, j in itertools.combinations_with_replacement(range(len(rows)), 2):
        covariance[i, j] = replace_nodes(equations.covariance(states[i], states[j], rates), unsigned)
    system = system.including(*covariance.values(), *(velocity[name] for name in states))

    drift, diffusion, cross = [], [], {}
    for (i, j), tree in covariance.items():
        half = system.close(tree) * 0.5
        scaled = half * (rows[i].slope * rows[j].slope)
        if i == j:
            drift.append((system.close(velocity[states[i]]) + half * rows[i].bend) * rows[i].slope)
            diffusion.append(scaled)
        else:
            cross[i + j - 1] = scaled
    return _Generator(system, drift, diffusion, cross)


def _smooth_hamiltonian(cost: Expr, generator: _Generator, rows: Sequence[AxisRows]) -> Expr:
    """The Hamiltonian with each upwind side fixed by a setting, so that it has no kink in the controls."""
    result = cost + generator.steered_cross_terms()
    for i, own in enumerate(rows):
        side = upwind_side(i)
        limited = where(apply(">", side, 0), own.ahead, own.behind)
        slope = own.central + side * 0.5 * (own.second - limited)
        # Upwinding takes the place of an axis's own diffusion, but not of the part that wide offsets carry.
        bend = own.second if generator.correlated else where(side, limited, own.second)
        result += generator.drift[i] * slope + generator.diffusion[i] * bend
    return result


def _discrete_hamiltonian(
    cost: Expr, generator: _Generator, rows: Sequence[AxisRows], correlated: bool
) -> tuple[Expr, dict[str, Expr]]:
    """H without the term of the wide offsets, and the rows that the generated function writes."""
    value, outputs = cost, {}
    for own, velocity, diffusion in zip(rows, generator.drift, generator.diffusion, strict=True):
        drift = where(apply(">", velocity * own.wall, 0), 0, velocity)  # nothing flows out through a wall
        remaining = diffusion - own.taken if correlated else diffusion
        physical = at_least(remaining, ZERO)
        monotone = at_least(physical, apply("abs", drift) * 0.5)
        upwind = where(apply(">", drift, 0), own.ahead, own.behind)
        value += drift * own.central + monotone * own.second - (monotone - physical) * upwind
        if correlated:
            value -= (physical - remaining) * own.around
        outputs[own.diffusion.name] = diffusion
        outputs[own.up.name] = monotone + drift * 0.5
        outputs[own.down.name] = monotone - drift * 0.5
    if correlated:
        outputs |= {_COVARIANCE[k].name: term for k, term in generator.cross.items()}
    return value, outputs
