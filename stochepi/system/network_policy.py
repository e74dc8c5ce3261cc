"""A trained network as a `Policy`.

The network gives one output for each control, and formulas turn those into controls that keep their bounds and the
problem's limits. The formulas are kept on the user's clock, so that they serve a model that starts at any time.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochepi import checks
from stochepi.errors import ModelError, warn
from stochepi.expressions.clock import ORIGIN
from stochepi.expressions.lags import lags_in
from stochepi.expressions.tree import Expr, evaluate_all, fold, names_in, num, rebuild, var, walk
from stochepi.expressions.variables import TIME
from stochepi.frozen import FrozenDict
from stochepi.numerics.arrays import Array, Numbers, float_if_scalar
from stochepi.system.constraint_kinds import control_limits
from stochepi.system.equations import Equations
from stochepi.system.labelled_arrays import ByName
from stochepi.system.network import Network
from stochepi.system.objective import Objective
from stochepi.system.policy import (
    AT_THE_START,
    Policy,
    caller_dims,
    names_with_groups,
    table_point,
    time_position,
    vocabulary_of,
)
from stochepi.system.squashing import network_output, squashed
from stochepi.system.visited import Familiar, Seen

__all__ = ["NetworkPolicy", "Seen", "network_policy"]

_POINTS_AT_ONCE = 2**14  # of a direct call, whose layers then take a few megabytes
_MOST_COMPARED = 500  # of a call's points are held against all the visited ones, which takes a few milliseconds
_MOST_NAMED = 3  # states, in a warning


@dataclass(frozen=True, eq=False)
class Trained:
    """What training left, and the formulas that go with it."""

    network: Network
    scales: Array  # of the controls, as `squashed` takes them
    seen: Seen  # its times are the user's
    typical: Array  # over (knot, state of the network)
    formulas: Mapping[str, Expr]  # by control
    constants: Mapping[str, float]  # those that the formulas read, as they were in training
    written_out: Mapping[str, Expr]  # the derived parameters and the inputs that lie in the formulas
    other_states: Mapping[str, float]  # those that only the formulas read, with their initial values

    def __getstate__(self) -> dict[str, object]:
        return with_operands_first(vars(self), self.formulas.values())

    @functools.cached_property
    def familiar(self) -> Familiar:
        """The states that are like those of training."""
        return Familiar(self.seen)

    @property
    def arrays(self) -> list[Array]:
        """All that decides the network's outputs."""
        network, features = self.network, self.network.features
        weights = [network.first, network.second, network.last, network.biases]
        return [*weights, features.rooted, features.offsets, features.centres, features.scales]


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPolicy(Policy):
    """A policy that is a small network. It has no `axes`, and `values` are its controls at typical states."""

    _trained: Trained = field(kw_only=True)
    _behind: float = field(kw_only=True)  # what to add to its own times for the user's

    def __call__(self, t: Any = AT_THE_START, **state: ArrayLike) -> dict[str, Any]:
        for delayed in lags_in(self._trained.formulas.values())[:1]:
            raise ModelError(
                f"policy: its bounds or limits read a past value of {delayed.args[0].name!r}, which one state does not "
                "tell. Use simulate(model, t_end, policy=policy), whose paths hold the controls."
            )
        moment, point = table_point(self, t, state, "policy")
        if any(np.isinf(x).any() for x in point.values()):
            raise ModelError("policy: asked at an infinite state. Give finite numbers.")
        _warn_if_unfamiliar(self._trained, _network_states(self._trained, moment, point))
        values = controls_at(self, moment, point)
        if families := vocabulary_of(self).families:
            return ByName(families, self.controls, values, caller_dims(self, t, state, moment.ndim))
        return {name: float_if_scalar(values[..., k]) for k, name in enumerate(self.controls)}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NetworkPolicy):
            return False
        own, others = self._trained, other._trained
        return (
            (self.controls, self.decisions) == (other.controls, other.decisions)
            and (own.formulas, own.constants) == (others.formulas, others.constants)
            and own.network.features.states == others.network.features.states
            and all(map(np.array_equal, [self.times, *own.arrays], [other.times, *others.arrays]))
        )

    def __repr__(self) -> str:
        inputs = (["t"] if len(self.times) > 1 else []) + names_with_groups(self, self._states_read())
        controls, width = names_with_groups(self, self.controls), self._trained.network.width
        controls_text, inputs_text = (checks.shorten(", ".join(x), checks.LIST_WIDTH) for x in (controls, inputs))
        return f"<Policy {controls_text} of ({inputs_text}), network of 2 x {width} units>"

    def _coordinates(self) -> tuple[str, ...]:
        return self._trained.network.features.states

    def _states_read(self) -> tuple[str, ...]:
        return (*self._coordinates(), *self._trained.other_states)

    def _later(self, shift: float) -> "NetworkPolicy":
        times = self.times + shift if len(self.times) > 1 else self.times
        return dataclasses.replace(self, times=times, _behind=self._behind - shift)


def network_policy(
    equations: Equations,
    objective: Objective,
    network: Network,
    *,
    knots: ArrayLike,
    scales: Sequence[float] | Array,
    seen: Seen,
    typical: Array,
    decisions: Mapping[str, float],
) -> Policy:
    """The policy of a network whose k-th output sets the model's k-th control, on the engine's clock.

    Args:
        equations: those of the problem that it was trained on.
        objective: of that problem, for its limits on the controls.
        network: what training left.
        knots: the times of its biases. One that is given twice marks a jump.
        scales: a typical size of each control.
        seen: the states that training visited.
        typical: their medians, over (knot, state of the network).
        decisions: the values that were chosen with it.
    """
    scales, origin = np.array(scales, float), equations.clock.origin
    formulas = squashed(equations, control_limits(equations, objective), scales.tolist()).controls
    for delayed in lags_in(formulas.values()):
        if (name := delayed.args[0].name) not in equations.states:
            raise ModelError(f"constraints: a limit on a past value of {name!r} cannot be kept by feedback. Remove it.")
    nodes, constants = set(walk(*formulas.values())), {**equations.constants, **decisions}
    written_out = {name: tree for name, tree in _fixed_meanings(equations).items() if tree.args and tree in nodes}
    formulas, written_out = _on_user_clock(formulas, equations), _on_user_clock(written_out, equations)
    read = names_in(formulas.values())
    others = read.difference(network.features.states)
    trained = Trained(
        network=network,
        scales=scales,
        seen=_with_start(seen, [equations.start[name] for name in network.features.states], origin),
        typical=np.array(typical, float),
        formulas=FrozenDict(formulas),
        constants=FrozenDict({name: float(value) for name, value in constants.items() if name in read}),
        written_out=FrozenDict(written_out),
        other_states=FrozenDict({name: start for name, start in equations.start.items() if name in others}),
    )
    times, chosen = np.array(knots, float), tuple((name, float(value)) for name, value in decisions.items())
    blank = np.zeros((len(formulas), len(times)))
    states = tuple(equations.states)
    policy = NetworkPolicy(tuple(formulas), times, (), blank, states, chosen, _trained=trained, _behind=origin)
    point = dict(zip(network.features.states, trained.typical.T, strict=True))
    return dataclasses.replace(policy, values=controls_at(policy, times, point).T)


def trained_of(policy: Policy | None) -> Trained | None:
    """The network of a policy that is one."""
    return policy._trained if isinstance(policy, NetworkPolicy) else None  # noqa: SLF001 (this module's own class)


def controls_at(policy: NetworkPolicy, moment: Array, point: Mapping[str, Array]) -> Array:
    """Over (..., control), with no check and no warning.

    A delayed state is taken to be as it is now, and one that only the formulas read may be left at its initial value.
    """
    trained, behind = policy._trained, policy._behind  # noqa: SLF001 (this module's own class)
    states = _network_states(trained, moment, point).reshape(moment.size, -1 if moment.size else 0)
    position = time_position(policy.times, moment).ravel()
    outputs = np.empty((moment.size, len(policy.controls)))
    for start in range(0, moment.size, _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        outputs[some] = trained.network.outputs(states[some], position[some])
    values: dict[str, Numbers] = {**trained.constants, **trained.other_states, **point, TIME.name: moment + behind}
    values |= {network_output(k).name: output.reshape(moment.shape) for k, output in enumerate(outputs.T)}
    present = {delayed: delayed.args[0] for delayed in lags_in(trained.formulas.values())}
    formulas = _replaced(trained.formulas, present) if present else trained.formulas
    controls = np.empty((*moment.shape, len(formulas)))
    for k, control in enumerate(evaluate_all(formulas.values(), values)):
        controls[..., k] = control
    return controls


def formulas_in(trained: Trained, equations: Equations, outputs: Sequence[Expr]) -> dict[str, Expr]:
    """The controls as formulas of some `outputs`, on a model's clock and with the values that it declares."""
    declared = _fixed_meanings(equations)
    replacements = {TIME: TIME + equations.clock.offset}
    replacements |= {network_output(k): output for k, output in enumerate(outputs)}
    for name, value in trained.constants.items():
        replacements[var(name)] = var(name) if name in equations.constants else declared.get(name, num(value))
    replacements |= {tree: declared[name] for name, tree in trained.written_out.items() if name in declared}
    return _replaced(trained.formulas, replacements)


def with_operands_first(state: Mapping[str, object], trees: Iterable[Expr]) -> dict[str, object]:
    """An object's state for pickle, which would overflow the stack on the deep formulas of curved limits.

    It begins with a list of all their nodes, so that each node's operands are already written when its turn comes.
    """
    return {"_nodes": list(walk(*trees)), **{name: value for name, value in state.items() if name != "_nodes"}}


def _fixed_meanings(equations: Equations) -> dict[str, Expr]:
    """What a model's parameters and inputs stand for."""
    meanings = equations.scope.meanings
    return {name: meanings[name] for name in meanings if name not in equations.variables}


def _replaced(trees: Mapping[str, Expr], replacements: Mapping[Expr, Expr]) -> dict[str, Expr]:
    done = dict(replacements)
    return {name: fold(tree, rebuild, done) for name, tree in trees.items()}


def _on_user_clock(trees: Mapping[str, Expr], equations: Equations) -> dict[str, Expr]:
    origin = equations.clock.origin
    return _replaced(trees, {TIME + ORIGIN: TIME, TIME: TIME - origin, ORIGIN: num(origin)})


def _with_start(seen: Seen, start: Sequence[float], origin: float) -> Seen:
    """On the user's clock, and with the initial state among its points."""
    times, states = np.array(seen.times, float), np.array(seen.states, float)
    if not (states == start).all(axis=1).any():
        times, states = np.append(0.0, times), np.vstack([start, states])
    return Seen(np.minimum(seen.low, start), np.maximum(seen.high, start), times + origin, states)


def _network_states(trained: Trained, moment: Array, point: Mapping[str, Array]) -> Array:
    """Over (..., state of the network)."""
    names = trained.network.features.states
    states = np.empty((*moment.shape, len(names)))
    for k, name in enumerate(names):
        states[..., k] = point[name]
    return states


def _warn_if_unfamiliar(trained: Trained, states: Array) -> None:
    """Once for a call, however many of its points are strange."""
    if not states.size:
        return
    names, familiar, seen = trained.network.features.states, trained.familiar, trained.seen
    points = states.reshape(-1, len(names))
    advice = "Its answer there is a guess. Solve again from such a state, or sample the initial state."
    if (beyond := familiar.is_beyond_box(points)).any():
        row, k = np.argwhere(beyond)[0]
        warn(
            f"policy: asked at {names[k]} = {points[row, k]:.4g}, but it was trained where {names[k]} was between "
            f"{seen.low[k]:.4g} and {seen.high[k]:.4g}. {advice}"
        )
        return
    points = points[:: -(-len(points) // _MOST_COMPARED)]
    if (far := familiar.is_far(points)).any():
        point = points[far.argmax()]
        nearest = familiar.nearest(point)
        gaps = abs(point - nearest) / np.where(familiar.ranges > 0, familiar.ranges, np.inf)
        named = np.sort(np.argsort(-gaps)[:_MOST_NAMED])
        asked, known = (", ".join(f"{names[k]} = {x[k]:.4g}" for k in named) for x in (point, nearest))
        warn(f"policy: asked at {asked}, but it was trained on nothing like that: the nearest had {known}. {advice}")
