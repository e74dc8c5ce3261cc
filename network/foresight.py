"""The chain of a planner who sees a path's noise in advance, and who pays a penalty for using it.

With the normals n of a step of length h, the step takes off the cost

    sum_k a_k n_k + sum_kl b_kl (n_k n_l - [k = l]) / 2,    a_k = r_k z1_k sqrt(h),    b_kl = r_k r_l z2_kl h.

Nothing in a or b reads n, so this has mean zero under any policy that cannot see ahead, whatever the z are. The bound
is tight if they are the slopes of the optimal cost along the noise. A network gives them, from the state after the
drift. The ratio r_k sets noise k as it is against the same noise at that state under typical controls. So the penalty
follows a planner who changes the size of the noise, which the network need not learn.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    apply,
    at_least,
    evaluate_all,
    fold,
    minimum,
    names_in,
    rebuild,
    total,
    var,
    where,
)
from stochepi.expressions.variables import internal
from stochepi.montecarlo.process import STEP, normal
from stochepi.network.chain import Chain, Rows, build_chain
from stochepi.network.stand_in import ALIVE, STEP_STAGE, StandIn, with_controls
from stochepi.network.sweep_kernel import Course
from stochepi.system.constraint_kinds import control_limits
from stochepi.system.equations import Bounds, Equations
from stochepi.system.squashing import is_finite, network_output

PENALTY = internal("penalty")
PROBED = internal("probed")  # the slope of the penalty in each normal, times that normal's probe
BREACH = internal("breach")  # what the planner pays for breaking limits on the controls: an augmented Lagrangian
BREACH_WEIGHT = internal("breach.weight")
_TRIAL_POINTS = 4
_MOST_PAIRED = 4  # noises: so few have a term for each pair, and more only for each one with itself


@dataclass(frozen=True)
class Foresight:
    """The chain, and the meaning of its rows. The given ones are the normals, levers, multipliers and probes."""

    stand_in: StandIn
    chain: Chain
    inputs: tuple[str, ...]  # of the network
    positive: tuple[str, ...]  # those of them that are never below zero
    copies: Mapping[str, str]  # the input that holds each sampled constant
    pairs: tuple[tuple[int, int], ...]  # of noises. The outputs are z1 for each noise, and then z2 for each pair
    sizes: Mapping[int, str]  # the input that holds the size of each noise that varies
    limits: int

    @property
    def noises(self) -> int:
        """How many there are."""
        return len(self.stand_in.normals)

    @property
    def levers(self) -> slice:
        """The given rows that set the controls."""
        return slice(self.noises, self.noises + len(self.stand_in.system.equations.controls))

    @property
    def multipliers(self) -> slice:
        """Those of the limits."""
        return slice(self.levers.stop, self.levers.stop + self.limits)

    @property
    def probes(self) -> slice:
        """One for each noise."""
        return slice(self.multipliers.stop, self.multipliers.stop + self.noises)

    def course(self, plain: Course) -> Course:
        """The stand-in's course, with the drift as an operation of its own before each step."""
        is_step = plain.stage == STEP_STAGE
        firsts = np.cumsum(1 + is_step) - (1 + is_step)
        course = Course(*(np.repeat(column, 1 + is_step, axis=0) for column in plain))
        course.stage[firsts[is_step]] = len(self.stand_in.stages)
        asks = (course.stage == STEP_STAGE) & bool(self.noises)
        return course._replace(knot=np.where(asks, course.knot, -1), lag_from=firsts[course.lag_from])


def gain(output: int) -> Expr:
    """The constant that multiplies one of the network's outputs."""
    return internal(f"gain{output}")


def typical_control(k: int) -> Expr:
    """The constant at which the k-th control is held, for the sizes of the noises."""
    return internal(f"typical{k}")


def inverse_spread(k: int) -> Expr:
    """The constant that makes the k-th state a pure number."""
    return internal(f"inverse_spread{k}")


def least_size(noise: int) -> Expr:
    """The constant below which a noise's ratio fades to zero."""
    return internal(f"least_size{noise}")


def limit_names(k: int) -> tuple[Expr, Expr]:
    """The constant that makes the k-th limit a pure number, and the row that sums the squares of its sides."""
    return internal(f"limit{k}.inverse_size"), internal(f"limit{k}.squares")


def lever_form(equations: Equations, bounds: Bounds) -> tuple[Expr, Expr, float, float]:
    """A control is `origin + reach * lever`, and so its bounds become a fixed range for the lever."""
    has_low, has_high = (is_finite(equations, end) for end in bounds)
    if has_low and has_high:
        low = bounds.low if bounds.low is ZERO and bounds.high.op == "num" else minimum(*bounds)
        return low, bounds.high - low, 0.0, 1.0
    if has_low or has_high:
        return (bounds.low, ONE, 0.0, np.inf) if has_low else (bounds.high, -ONE, 0.0, np.inf)
    return ZERO, ONE, -np.inf, np.inf


def foresight_of(stand_in: StandIn, sampled: Sequence[str]) -> Foresight:
    """The planner's chain for a stand-in that has softened nothing."""
    system, equations = stand_in.system, stand_in.system.equations
    step, noises = dict(stand_in.stages[STEP_STAGE]), range(len(stand_in.normals))
    drifted = {name: internal(f"drifted{k}") for k, name in enumerate(stand_in.states)}
    still: dict[Expr, Expr] = dict.fromkeys(map(var, stand_in.normals), ZERO)
    drift = {row.name: fold(step[name], rebuild, still) for name, row in drifted.items()}
    ratios, sizes = _ratios(stand_in, drifted, sampled)
    after_drift = {var(row): tree for row, tree in drift.items()}
    size_rows = {k: internal(f"size{k}").name for k in sizes}
    drift |= {size_rows[k]: fold(size, rebuild, after_drift) for k, size in sizes.items()}

    pairs = list(itertools.combinations_with_replacement(noises, 2))
    pairs = [(k, j) for k, j in pairs if k == j or len(noises) <= _MOST_PAIRED]
    probes = [internal(f"probe{k}") for k in noises]
    penalty, probed = _penalty(ratios, pairs, probes)
    alive = ALIVE if stand_in.alive else ONE
    step |= {PENALTY.name: PENALTY + where(alive, alive * penalty, 0), PROBED.name: PROBED + alive * probed}
    multipliers, watched = _add_limits(stand_in, step, alive)

    levers, controls = [internal(f"lever{k}") for k in range(len(equations.controls))], {}
    for lever, (name, bounds) in zip(levers, equations.controls.items(), strict=True):
        origin, reach, _, _ = lever_form(equations, bounds)
        controls[name] = system.close(origin) + system.close(reach) * lever
    stages = with_controls([step, *stand_in.stages[STEP_STAGE + 1 :], drift], controls)

    read = names_in(tree for stage in stages for tree in stage.values())
    copies = {name: internal(f"copy{k}").name for k, name in enumerate(sampled) if name in read}
    rows = Rows(
        carried=tuple(dict.fromkeys([*stand_in.carried, *step, *drift, *copies.values()])),
        lags=stand_in.lags,
        outputs=tuple(network_output(k).name for k in range(len(noises) + len(pairs))),
        given=(*stand_in.normals, *(row.name for row in (*levers, *multipliers, *probes))),
        sampled=tuple(sampled),
    )
    own = [gain(k) for k in range(len(rows.outputs))] + [least_size(k) for k in sizes]
    own += [typical_control(k) for k in range(len(levers))] + [inverse_spread(k) for k in range(len(drifted))]
    own += [BREACH_WEIGHT, *(limit_names(k)[0] for k in range(len(multipliers)))]
    chain = build_chain(
        rows,
        stages,
        [*system.constants, *(constant.name for constant in own)],
        without_slope={*stand_in.without_slope, *watched, *(probe.name for probe in probes)},
        alive=stand_in.alive,
        looped=equations.is_large,
    )
    positive = [row.name for name, row in drifted.items() if name not in equations.signed] + list(size_rows.values())
    inputs = (*drift, *stand_in.lags, *copies.values())
    return Foresight(stand_in, chain, inputs, tuple(positive), copies, tuple(pairs), size_rows, len(multipliers))


def _ratios(
    stand_in: StandIn, drifted: Mapping[str, Expr], sampled: Sequence[str]
) -> tuple[list[Expr], dict[int, Expr]]:
    """Each noise's projection on its typical self; and the size of that, for the noises that vary."""
    system, equations = stand_in.system, stand_in.system.equations
    typical = {var(name): row for name, row in drifted.items()}
    typical |= {var(name): typical_control(k) for k, name in enumerate(equations.controls)}
    units = {name: inverse_spread(k) for k, name in enumerate(drifted)}
    ratios, sizes = [], {}
    for k, coefficients in enumerate(equations.diffusion):
        closed = {name: system.close(g) for name, g in coefficients.items() if name in units}
        actual = [closed[name] * units[name] for name in _not_proportional(closed, system.constants)]
        if names_in(actual).isdisjoint(system.varying) and names_in(actual).isdisjoint(sampled):
            ratios.append(ONE if actual else ZERO)
            continue
        usual = [where(apply("==", g - g, 0), g, 0) for g in (fold(g, rebuild, typical) for g in actual)]
        squares = total(g * g for g in usual)
        along = total(a * b for a, b in zip(actual, usual, strict=True))
        ratios.append(along / (squares + least_size(k) * least_size(k)))
        sizes[k] = apply("sqrt", squares)
    return ratios, sizes


def _not_proportional(trees: Mapping[str, Expr], constants: Mapping[str, float]) -> list[str]:
    """One name for each set of trees that keep a fixed ratio, as a flow's noise does in its source and its target.

    Random points tell them apart. A mistake there could only loosen the bound.
    """
    random = np.random.default_rng(0)
    point = {name: constants.get(name, random.random(_TRIAL_POINTS)) for name in sorted(names_in(trees.values()))}
    kept: dict[object, str] = {}
    for name, values in zip(trees, evaluate_all(trees.values(), point), strict=True):
        row = np.broadcast_to(values, _TRIAL_POINTS)
        is_clear = np.isfinite(row).all() and row.all()
        kept.setdefault(tuple((row / row[0]).astype(np.float32).tolist()) if is_clear else name, name)
    return list(kept.values())


def _penalty(ratios: Sequence[Expr], pairs: Sequence[tuple[int, int]], probes: Sequence[Expr]) -> tuple[Expr, Expr]:
    """That of one step, and its slope in the direction of the probes."""
    outputs = [network_output(k) * gain(k) for k in range(len(ratios) + len(pairs))]
    terms, slopes = [], []
    for k, ratio in enumerate(ratios):
        a = ratio * outputs[k] * apply("sqrt", STEP)
        terms.append(a * normal(k))
        slopes.append(a * probes[k])
    for (k, j), output in zip(pairs, outputs[len(ratios) :], strict=True):
        b = ratios[k] * ratios[j] * output * STEP
        terms.append(b * ((normal(k) * normal(k) - 1) * 0.5 if k == j else normal(k) * normal(j)))
        slopes.append(b * (normal(k) * probes[k] if k == j else normal(k) * probes[j] + normal(j) * probes[k]))
    return total(terms), total(slopes)


def _add_limits(stand_in: StandIn, step: dict[str, Expr], alive: Expr) -> tuple[list[Expr], list[str]]:
    """Has a step charge for limits on the controls. Returns their multipliers, and the rows that watch their sizes.

    The charge is never above zero for controls that meet the limits, so any multipliers leave the bound true.
    """
    system = stand_in.system
    multipliers, charges, watched = [], [], []
    for k, limit in enumerate(control_limits(system.equations, stand_in.objective)):
        (inverse_size, squares), multiplier = limit_names(k), internal(f"multiplier{k}")
        moved = multiplier + system.close(limit.excess) * inverse_size
        moved = moved if limit.equality else at_least(moved, ZERO)
        small, large = system.close(limit.small), system.close(limit.large)
        step[squares.name] = squares + (small * small + large * large) * STEP
        multipliers.append(multiplier)
        charges.append(moved * moved - multiplier * multiplier)
        watched.append(squares.name)
    step[BREACH.name] = BREACH + alive * total(charges) * (BREACH_WEIGHT * STEP * 0.5)
    return multipliers, watched
