"""Where to cut through a network: the time, the states that matter, and typical values for the others."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.numerics.arrays import Array, Numbers
from stochepi.plot.picking import pick
from stochepi.system.network_policy import NetworkPolicy, Trained, controls_at
from stochepi.verbs.solution import Solution

_NEAR_IN_TIME, _LEAST_NEAR = 0.1, 40  # the share of the visited points that stands for one time, and their least number
_TRIED_TIMES = 9  # for the one at which feedback matters most
_LAST_TIMES = 2  # of those are passed over: near the horizon a policy lets go, which says little of the rest
_TRIED_QUANTILES = np.linspace(0.05, 0.95, 7)  # over which a state is moved to find its influence
_MOST_INFLUENCES = 400  # states, the most variable ones, are tried for that; it takes time in the square of this


@dataclass(frozen=True)
class Typical:
    """What a network's paths were like in training. Times are the user's."""

    solution: Solution
    policy: NetworkPolicy
    trained: Trained

    @property
    def states(self) -> tuple[str, ...]:
        """Those that the network reads."""
        return self.trained.network.features.states

    @property
    def is_timed(self) -> bool:
        """Whether the network changes with time."""
        return len(self.policy.times) > 1

    def medians(self, t: Numbers) -> dict[str, Numbers]:
        """Of each state at some times. One that only the bounds or limits read has its mean instead."""
        columns = zip(self.states, self.trained.typical.T, strict=True)
        values: dict[str, Numbers] = {name: np.interp(t, self.policy.times, column) for name, column in columns}
        for name in self.trained.other_states:
            means = pick(self.solution.data, name, "plot", timed=True)
            values[name] = np.interp(t, means["time"], means) if self.is_timed else float(means.mean())
        return values

    def near(self, t: float) -> tuple[Array, dict[str, Array]]:
        """The times and states of the visited points that stand for one time."""
        seen = self.trained.seen
        count = max(round(_NEAR_IN_TIME * len(seen.times)), _LEAST_NEAR) if self.is_timed else len(seen.times)
        gaps = abs(seen.times - t)
        is_near = gaps <= np.sort(gaps)[:count][-1]
        return seen.times[is_near], dict(zip(self.states, seen.states[is_near].T, strict=True))

    def controls(self, t: Numbers, changes: Mapping[str, Numbers]) -> Array:
        """Over (..., control), with the states at their medians but for some `changes`."""
        point = self.medians(t) | dict(changes)
        moment, *values = np.broadcast_arrays(t, *point.values())
        return controls_at(self.policy, np.asarray(moment, float), dict(zip(point, values, strict=True)))

    @functools.cached_property
    def tried_times(self) -> Array:
        """Some that are spread over the visited ones."""
        shares = np.linspace(0, 1, _TRIED_TIMES + 2)[1:-1]
        return np.quantile(self.trained.seen.times, shares, method="nearest") if self.is_timed else self.policy.times

    @functools.cached_property
    def responses(self) -> Array:
        """Over (tried time, control): by how much each differs between the paths of one time."""
        return np.array([self.controls(t, self.near(t)[1]).std(axis=0) for t in self.tried_times])

    def telling_time(self, controls: Sequence[int]) -> float:
        """That at which some controls differ most between paths. At the start all paths are alike."""
        responses = self.responses[:, controls].sum(axis=1)
        return float(self.tried_times[responses[: max(len(responses) - _LAST_TIMES, 1)].argmax()])

    def by_influence(self, control: int, t: float, held: Mapping[str, float]) -> list[str]:
        """The states that are not `held`, by how far each alone moves a control over its usual range."""
        visited, sizes = self.near(t)[1], dict(zip(self.states, self.trained.network.features.scales, strict=False))
        free = sorted((name for name in self.states if name not in held), key=lambda x: -visited[x].std() / sizes[x])
        tried, medians = free[:_MOST_INFLUENCES], self.medians(t)
        changes = {name: np.full((len(tried), len(_TRIED_QUANTILES)), medians[name]) for name in tried}
        for k, name in enumerate(tried):
            changes[name][k] = np.quantile(visited[name], _TRIED_QUANTILES)
        moved = np.ptp(self.controls(t, {**changes, **held})[..., control], axis=-1) if tried else np.zeros(0)
        return [tried[k] for k in np.argsort(-moved, kind="stable")] + free[len(tried) :]
