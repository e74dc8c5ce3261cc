"""The discrete Hamiltonian of a model, generated as one function that tries a control at a row of nodes.

In units of the grid's spacing, with drift b and diffusion D (half the variance) along an axis,

    H = f + Σ [ b·central + max(D, |b|/2)·second − extra·limited ],    extra = max(D, |b|/2) − D.

Without the last term this is monotone. That term takes the added diffusion back wherever second
differences agree with their upwind neighbours, which gives second order, and vanishes at kinks.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import (
    PHASE,
    TIME,
    ZERO,
    Expr,
    apply,
    clip,
    fold,
    names_in,
    polynomial,
    rebuild,
    substitute,
    total,
    var,
    where,
)
from stochepi.model.problem import Goal
from stochepi.native.source import Frame, numbered
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis
from stochepi.system.system import System

# Each axis has these rows, in this order; then come the pairs of axes, the totals and the controls.
AXIS_ROWS = ("x", "slope", "bend", "wall", "central", "second", "ahead", "behind", "around", "taken", "up", "down", "a")
X, SLOPE, BEND, WALL, CENTRAL, SECOND, AHEAD, BEHIND, AROUND, TAKEN, UP, DOWN, DIFFUSION = range(len(AXIS_ROWS))
PER_AXIS = len(AXIS_ROWS)
MIXED, COVARIANCE, ENERGY, CONTROLS = 3 * PER_AXIS, 3 * PER_AXIS + 3, 3 * PER_AXIS + 6, 3 * PER_AXIS + 8
_SAMPLES, _HALVINGS = 8, 14


@dataclass(frozen=True)
class Hamiltonian:
    """Generated source, and its arguments for each control to be tried; the last settles on the best."""

    source: str
    rows: int
    moves: Array
    controls: int
    correlated: bool
    steered_correlation: bool
    timed_correlation: bool
    timed: bool


def build_hamiltonian(system: System, goal: Goal, axes: tuple[Axis, ...]) -> Hamiltonian:
    """The Hamiltonian over these axes, of a system whose controls are open."""
    equations, controls, d = system.equations, list(system.model.controls), len(axes)
    pairs = list(itertools.combinations(range(d), 2))
    rows = [[f"@{kind}{i}" for kind in AXIS_ROWS] for i in range(3)]
    for i, axis in enumerate(axes):
        rows[i][X] = axis.name
    row = [[var(name) for name in names] for names in rows]
    cost = system.close(goal.cost, "cost") * goal.sign
    # A compartment is empty on its low wall, if the grid reaches zero, and nowhere else.
    empty = {
        apply("<=", var(a.name), 0): apply("<", row[i][WALL], 0) if a.low == 0 else ZERO for i, a in enumerate(axes)
    }

    def coefficients(rates: list[Expr]) -> tuple[list[Expr], dict[tuple[int, int], Expr]]:
        """Drift and half the covariance in grid units; on a stretched axis, Ito's term joins the drift."""
        velocity, unsigned = equations.net(rates), {apply("abs", rate): rate for rate in rates}
        half = {
            (i, j): system.close(fold(equations.covariance(axes[i].name, axes[j].name, rates), rebuild, dict(unsigned)))
            * 0.5
            for i, j in itertools.combinations_with_replacement(range(d), 2)
        }
        drift = [
            (system.close(velocity[a.name]) + half[i, i] * row[i][BEND]) * row[i][SLOPE] for i, a in enumerate(axes)
        ]
        return drift, {(i, j): tree * (row[i][SLOPE] * row[j][SLOPE]) for (i, j), tree in half.items()}

    b, a = coefficients([flow.rate for flow in equations.flows])
    steered = [i for i in range(d) if b[i].names & set(controls)]
    correlated = any(a[pair] is not ZERO for pair in pairs)
    timed = bool(
        names_in([cost, *b, *a.values(), *(e for ends in equations.bounds.values() for e in ends)])
        & {TIME.name, PHASE.name}
    )

    def mixed(a: dict[tuple[int, int], Expr]) -> Expr:
        return total(a[i, j] * var(f"@mixed{i + j - 1}") * 2 for i, j in pairs if a[i, j].names & set(controls))

    smooth = cost + mixed(a)
    for i in range(d):
        side = var(f"@side{i}")
        limited = where(apply(">", side, 0), row[i][AHEAD], row[i][BEHIND])
        smooth += b[i] * (row[i][CENTRAL] + side * 0.5 * (row[i][SECOND] - limited)) + a[i, i] * row[i][SECOND]
    parabolas = {name: polynomial(smooth, name) for name in controls}
    coupled = (
        any(terms is None or names_in(terms[1:]) & set(controls) for terms in parabolas.values()) and len(controls) > 1
    )
    trial = _trial(system, parabolas, passes=3 if coupled else 1)

    b, a = coefficients([fold(rate, rebuild, dict(empty)) for rate in equations.limited_rates])
    energy, outputs = cost, {}
    for i in range(d):
        drift = where(apply(">", b[i] * row[i][WALL], 0), 0, b[i])
        own = a[i, i] - row[i][TAKEN] if correlated else a[i, i]
        physical = Expr("at_least", (own, ZERO))
        monotone = Expr("at_least", (physical, apply("abs", drift) * 0.5))
        upwind = where(apply(">", drift, 0), row[i][AHEAD], row[i][BEHIND])
        energy += drift * row[i][CENTRAL] + monotone * row[i][SECOND] - (monotone - physical) * upwind
        if correlated:
            energy -= (physical - own) * row[i][AROUND]
            outputs[rows[i][DIFFUSION]] = a[i, i]
        outputs |= {rows[i][UP]: monotone + drift * 0.5, rows[i][DOWN]: monotone - drift * 0.5}
    outputs |= {f"@covariance{i + j - 1}": a[i, j] for i, j in pairs if correlated} | {"@energy": energy}
    outputs = {name: substitute(tree, trial) for name, tree in outputs.items()}
    score, best = substitute(energy + mixed(a), trial), var("@best")
    take = apply(">", apply("<", score, best) + apply("!=", best, best) + var("@force"), 0)
    outputs |= {"@best": where(take, score, best)} | {name: where(take, trial[name], var(name)) for name in controls}

    names = [*itertools.chain(*rows), *(f"@{kind}{k}" for kind in ("mixed", "covariance") for k in range(3))]
    knobs = [
        "@force",
        "@solve",
        *(f"@side{i}" for i in range(d)),
        *(f"@{kind}.{c}" for c in controls for kind in ("anew", "move")),
    ]
    frame = Frame(
        numbered([*names, "@energy", "@best", *controls]), numbered([TIME.name, PHASE.name, *knobs, *system.constants])
    )
    moves = _moves(steered, parabolas, coupled)
    return Hamiltonian(
        source=frame.source(outputs),
        rows=len(frame.rows),
        moves=np.array(
            [[0, 0, *(move.get(knob, 0) for knob in knobs), *system.constants.values()] for move in moves], float
        ),
        controls=len(controls),
        correlated=correlated,
        steered_correlation=bool(names_in(a[pair] for pair in pairs) & set(controls)),
        timed_correlation=bool(names_in(a[pair] for pair in pairs) & {TIME.name, PHASE.name}),
        timed=timed,
    )


def _trial(system: System, parabolas: dict[str, list[Expr] | None], passes: int) -> dict[str, Expr]:
    """The control to try: a move from the best so far or from the low bound, then closed forms if asked."""
    trial, ranges = {}, {}
    for name in parabolas:
        bounds = [system.close(end) for end in system.equations.bounds[name]]
        now = clip(var(name), *bounds)
        window = (apply("abs", now) + 1) * 4
        # An infinite bound gives way to a window, which follows the control from one iteration to the next.
        low, high = (
            now + window * side if np.isinf(substitute(end, system.constants).value) else end
            for end, side in zip(bounds, (-1, 1), strict=True)
        )
        ranges[name] = (bounds, low, high)
        trial[name] = clip(where(var(f"@anew.{name}"), low, now) + var(f"@move.{name}") * (high - low), *bounds)
    solved = dict(trial)
    for name, terms in list(parabolas.items()) * passes:
        if terms is not None:
            _, linear, square = (substitute(term, solved) for term in [*terms, ZERO, ZERO][:3])
            bounds, low, high = ranges[name]
            corner = where(apply("<", linear + square * (low + high), 0), high, low)
            solved[name] = (
                where(apply(">", square, 0), clip(linear * -0.5 / square, *bounds), corner)
                if square is not ZERO
                else corner
            )
    return {name: where(var("@solve"), solved[name], trial[name]) for name in trial}


def _moves(steered: list[int], parabolas: dict[str, list[Expr] | None], coupled: bool) -> list[dict[str, float]]:
    """The old control, then closed forms for each choice of upwind sides, then a search where there are none."""
    closed: list[dict[str, float]] = []
    if any(terms is not None for terms in parabolas.values()):
        closed = [{"@solve": 1}]
        for sides in itertools.product((-1, 1), repeat=len(steered)) if steered else ():
            closed.append({"@solve": 1, **{f"@side{i}": side for i, side in zip(steered, sides, strict=True)}})
    moves = list(closed)
    if coupled:
        for corner in itertools.islice(itertools.product((0, 1), repeat=len(parabolas)), 16):
            start: dict[str, float] = {
                f"@{kind}.{name}": x
                for name, end in zip(parabolas, corner, strict=True)
                for kind, x in (("anew", 1), ("move", end))
            }
            moves += [start, start | {"@solve": 1}]
    for name in (name for name, terms in parabolas.items() if terms is None):
        moves += [{f"@anew.{name}": 1, f"@move.{name}": k / _SAMPLES} for k in range(_SAMPLES + 1)]
        moves += [{f"@move.{name}": side / _SAMPLES / 2**k} for k in range(1, _HALVINGS + 1) for side in (-1, 1)]
    moves += closed if coupled else []
    return [{"@force": 1}, *moves, {"@force": 1}]
