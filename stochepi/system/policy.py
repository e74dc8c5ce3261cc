"""Policies that solvers return: a table of controls over time and over a grid of states."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.clock import Clock
from stochepi.expressions.groups import Family
from stochepi.numerics.arrays import Array, float_if_scalar
from stochepi.numerics.axes import Axis, interpolate
from stochepi.system.equations import Equations
from stochepi.system.labelled_arrays import ByName, groups_last


@dataclass(frozen=True)
class Vocabulary:
    """What lets a caller name whole groups and dates: the model's grouped names, and its clock."""

    families: tuple[Family, ...] = ()
    clock: Clock = field(default_factory=Clock)


class _Unstated(float):
    """A time that the caller did not state, and that gives way to the model's initial time."""


_PLAIN = Vocabulary()
AT_THE_START = _Unstated(0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """Controls as a function of the state and of time: `policy(S=80, I=20, t=0)["Y"]`.

    Values between nodes are interpolated linearly. Beyond the grid, before the first time or after the last, the
    value at the nearest edge applies. An open-loop plan is a policy with no axes, and carries the
    `decisions` that were chosen with it. A network has no axes either, and its `values` are its controls at typical
    states. It warns if it is asked about a state unlike any that it was trained on.

    A grouped state is passed as a list or a labelled array, and a grouped control comes back as a DataArray. One
    entry goes by its own name, such as "v['40+']", as it does in the attributes. With a model's `start`, `t` may
    be a date.
    """

    controls: tuple[str, ...]
    times: Array  # on the user's clock; a time given twice marks a jump
    axes: tuple[Axis, ...]
    values: Array  # over (control, time, *axes)
    states: tuple[str, ...]  # all the model's states, which a caller may pass
    decisions: tuple[tuple[str, float], ...] = ()
    _vocabulary: Vocabulary = field(default=_PLAIN, kw_only=True)

    def __call__(self, t: Any = AT_THE_START, **state: ArrayLike) -> dict[str, Any]:
        moment, point = table_point(self, t, state, "policy")
        positions = table_positions(self, moment, point)
        if not self._vocabulary.families:
            values = [float_if_scalar(interpolate(table, positions)) for table in self.values]
            return dict(zip(self.controls, values, strict=True))
        together = [np.arange(len(self.controls)), *(position[..., None] for position in positions)]
        dims = caller_dims(self, t, state, moment.ndim)
        return ByName(self._vocabulary.families, self.controls, np.asarray(interpolate(self.values, together)), dims)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Policy)
            and (self.controls, self.axes, self.decisions) == (other.controls, other.axes, other.decisions)
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values)
        )

    def __repr__(self) -> str:
        inputs = ["t"] if len(self.times) > 1 else []
        inputs += [axis.name for axis in self.axes]
        controls = names_with_groups(self, self.controls)
        return f"<Policy {', '.join(controls)} of ({', '.join(inputs)}), table {self.values.shape[1:]}>"

    def _coordinates(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    def _states_read(self) -> tuple[str, ...]:
        return self._coordinates()

    def _later(self, shift: float) -> "Policy":
        """A table with one time holds at all times, and stays as it is."""
        return dataclasses.replace(self, times=self.times + shift) if shift and len(self.times) > 1 else self


def coordinates_of(policy: Policy) -> tuple[str, ...]:
    """The states at which its table, or its network, is read."""
    return policy._coordinates()  # noqa: SLF001 (this module's own class)


def states_read(policy: Policy) -> tuple[str, ...]:
    """All the states that its controls follow. A plan has none."""
    return policy._states_read()  # noqa: SLF001 (this module's own class)


def is_plan(policy: Policy) -> bool:
    """Whether it is a table over time alone."""
    return type(policy) is Policy and not policy.axes


def names_with_groups(policy: Policy, entries: Iterable[str]) -> list[str]:
    """Some entries as text shows them, with "v[age]" for those of a grouped name."""
    whole = {e: f"{f.name}[{', '.join(f.groups)}]" for f in vocabulary_of(policy).families for e in f.entries}
    return list(dict.fromkeys(whole.get(name, name) for name in entries))


def vocabulary_of(policy: Policy) -> Vocabulary:
    """Its groups and clock. A function, since every attribute of `Policy` is a promise to users."""
    return policy._vocabulary  # noqa: SLF001 (this module's own class)


def with_vocabulary(policy: Policy, equations: Equations) -> Policy:
    """The same table, which knows a model's groups and dates."""
    own = {entry.partition("[")[0] for entry in [*policy.controls, *policy.states, *dict(policy.decisions)]}
    families = equations.families.values()
    grouped = tuple(family for family in families if family.groups and family.name in own)
    return dataclasses.replace(policy, _vocabulary=Vocabulary(grouped, equations.clock))


def on_user_clock(table: Policy, equations: Equations) -> Policy:
    """An engine's table as users get it: at their times, and knowing the model's groups and dates."""
    return with_vocabulary(_later(table, equations.clock.origin), equations)


def on_engine_clock(policy: Policy, equations: Equations) -> Policy:
    """A user's policy as engines take it: with times from the model's origin, and giving its controls by entry."""
    return dataclasses.replace(_later(policy, -equations.clock.origin), _vocabulary=_PLAIN)


def _later(policy: Policy, shift: float) -> Policy:
    return policy._later(shift)  # noqa: SLF001 (this module's own class)


def check_groups(policy: Policy, families: Mapping[str, Family], place: str = "policy") -> None:
    """Refuses a model in which a name that the policy reads or sets has other labels. Their order may differ."""
    used = {*policy.controls, *states_read(policy), *dict(policy.decisions)}
    for own in vocabulary_of(policy).families:
        other = families.get(own.name)
        if other and not used.isdisjoint(own.entries) and set(own.entries) != set(other.entries):
            raise ModelError(
                f"{place}: it was made for {own.name!r} {_over(own)}, but this model has it {_over(other)}. "
                "Solve this model, or give it the same labels."
            )


def _over(family: Family) -> str:
    pairs = zip(family.groups, family.labels, strict=True)
    groups = [f"{group} = {checks.shorten(list(labels))}" for group, labels in pairs]
    return f"over {' and '.join(groups)}" if groups else "without groups"


def table_point(policy: Policy, t: Any, state: Mapping[str, ArrayLike], place: str) -> tuple[Array, dict[str, Array]]:
    """A caller's times and states as arrays of one shape, with the states by entry."""
    t, state = _broadcast_by_name(policy, t, state)
    entries = _by_entry(policy, state, place)
    for name in states_read(policy):
        if name not in entries:
            whole = {entry: family.name for family in vocabulary_of(policy).families for entry in family.entries}
            wanted = ", ".join(dict.fromkeys(f"{whole.get(read, read)}=..." for read in states_read(policy)))
            raise ModelError(f"{place}: {name!r} is missing. Call it with {checks.shorten(wanted, checks.LIST_WIDTH)}.")
    clock = vocabulary_of(policy).clock
    times = clock.origin if t is AT_THE_START else _times(clock, t, place)
    try:
        moment, *point = np.broadcast_arrays(*(np.asarray(x, float) for x in [times, *entries.values()]))
    except (TypeError, ValueError):
        raise ModelError(f"{place}: give numbers, or arrays whose shapes fit together.") from None
    if np.isnan(moment).any() or any(np.isnan(x).any() for x in point):
        raise ModelError(f"{place}: asked at NaN. Give numbers.")
    return moment, dict(zip(entries, point, strict=True))


def table_positions(policy: Policy, moment: Array, point: Mapping[str, Array]) -> list[Array]:
    """The fractional indices of a `table_point` in a policy's table."""
    return [time_position(policy.times, moment), *(axis.position(point[axis.name]) for axis in policy.axes)]


def _group_dims(policy: Policy) -> set[str]:
    return {dim for family in vocabulary_of(policy).families for dim in family.dims}


def _broadcast_by_name(policy: Policy, t: Any, state: Mapping[str, ArrayLike]) -> tuple[Any, dict[str, ArrayLike]]:
    """DataArrays that are passed to a grouped policy fit together by the names of their dimensions."""
    given: list[Any] = [*state.values(), t]
    labelled = [k for k, value in enumerate(given) if hasattr(value, "dims")]
    if len(labelled) > 1 and (groups := _group_dims(policy)):
        import xarray as xr

        for k, value in zip(labelled, xr.broadcast(*(given[k] for k in labelled), exclude=groups), strict=True):
            given[k] = value
    return given[-1], dict(zip(state, given[:-1], strict=True))


def _by_entry(policy: Policy, state: Mapping[str, ArrayLike], place: str) -> dict[str, ArrayLike]:
    states = set(policy.states)
    grouped = {family.name: family for family in vocabulary_of(policy).families if family.entries[0] in states}
    entries: dict[str, ArrayLike] = {}
    for name, value in state.items():
        if family := grouped.get(name):
            array = groups_last(family, value, f"{place}, {name!r}")
            flat = array.reshape(*array.shape[: -len(family.shape)], len(family.entries))
            given = dict(zip(family.entries, np.moveaxis(flat, -1, 0), strict=True))
        else:
            given = {name if name in states else checks.known(name, [*grouped, *policy.states], place, "state"): value}
        for entry in given.keys() & entries.keys():
            raise ModelError(f"{place}: {entry} is given twice, alone and with its group. Give it once.")
        entries |= given
    return entries


def _times(clock: Clock, t: Any, place: str) -> Any:
    """`t` with its dates as times. Numbers are left for the caller to check."""
    try:
        array = np.asarray(t)
    except ValueError:
        return t
    return clock.times(t, f"{place}, t") if array.dtype.kind in "MOU" else t


def caller_dims(policy: Policy, t: Any, state: Mapping[str, ArrayLike], count: int) -> list[str]:
    """Names for the dimensions of the times and states that were asked for: their own, if they have any."""
    groups, (t, state) = _group_dims(policy), _broadcast_by_name(policy, t, state)
    for value in (*state.values(), t):
        if len(dims := [dim for dim in getattr(value, "dims", ()) if dim not in groups]) == count:
            return dims
    return ["time"] if count == np.ndim(t) == 1 else [f"dim_{k}" for k in range(count)]


def time_position(times: Array, moment: Array) -> Array:
    """The fractional indices of some moments among a policy's times. At a jump, the later side counts."""
    last = len(times) - 1
    cell = np.clip(np.searchsorted(times, moment, "right") - 1, 0, max(last - 1, 0))
    width = times[np.minimum(cell + 1, last)] - times[cell]
    share = np.clip((moment - times[cell]) / np.where(width > 0, width, np.inf), 0, 1)
    return np.asarray(cell + share)
