"""A network policy as a group of a solution's file. The formulas of its controls are made again from the problem."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stochepi.frozen import FrozenDict
from stochepi.io.netcdf import UnreadableError
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.native.matrices import TILE
from stochepi.numerics.arrays import Array
from stochepi.system.network import Features, Network
from stochepi.system.network_policy import Seen, Trained, network_policy
from stochepi.system.policy import Policy, on_user_clock

_DIMENSIONS = {
    "knots": ("knot",),
    "rooted": ("root",),
    "offsets": ("root",),
    "centres": ("feature",),
    "scales": ("feature",),
    "first": ("feature", "unit"),
    "second": ("unit", "second_unit"),
    "last": ("unit_or_feature", "control"),
    "biases": ("knot", "bias"),
    "control_scales": ("control",),
    "low": ("state",),
    "high": ("state",),
    "visited_times": ("point",),
    "visited": ("point", "state"),
    "typical": ("knot", "state"),
}


def network_group(policy: Policy, trained: Trained) -> tuple[dict[str, Any], xr.Dataset]:
    """What the file's `policy` attribute says of a network, and its arrays. Empty ones are left out."""
    network, features, seen = trained.network, trained.network.features, trained.seen
    arrays = {
        "knots": policy.times,
        **{name: getattr(features, name) for name in ("rooted", "offsets", "centres", "scales")},
        **{name: getattr(network, name) for name in ("first", "second", "last", "biases")},
        "control_scales": trained.scales,
        "low": seen.low,
        "high": seen.high,
        "visited_times": seen.times,
        "visited": seen.states,
        "typical": trained.typical,
    }
    group = xr.Dataset({name: (_DIMENSIONS[name], array) for name, array in arrays.items() if array.size})
    return {"states": features.states, "constants": dict(trained.constants)}, group


def read_network(
    problem: Problem, layout: Mapping[str, Any], group: xr.Dataset, decisions: Mapping[str, float]
) -> Policy:
    """The policy of a problem, from what `network_group` gave."""
    equations, states = equations_of(problem.model), tuple(layout["states"])
    arrays = _checked_arrays(group, len(states), len(equations.controls))
    features = Features(states, arrays["rooted"].astype(int), arrays["offsets"], arrays["centres"], arrays["scales"])
    origin, constants = equations.clock.origin, {name: float(x) for name, x in layout["constants"].items()}
    policy = network_policy(
        dataclasses.replace(equations, constants=FrozenDict({**equations.constants, **constants})),
        objective_of(problem),
        Network(features, arrays["first"], arrays["second"], arrays["last"], arrays["biases"]),
        knots=arrays["knots"] - origin,
        scales=arrays["control_scales"],
        seen=Seen(arrays["low"], arrays["high"], arrays["visited_times"] - origin, arrays["visited"]),
        typical=arrays["typical"],
        decisions=decisions,
    )
    return dataclasses.replace(on_user_clock(policy, equations), times=arrays["knots"])  # free of the shifts' rounding


def _checked_arrays(group: xr.Dataset, states: int, controls: int) -> dict[str, Array]:
    """Kernels trust their shapes, so those are checked even where a user has deleted the checksums."""
    sizes = {str(dim): size for dim, size in group.sizes.items()}
    width, features = sizes["second_unit"], states + sizes.setdefault("root", 0)
    sizes |= {"state": states, "control": controls, "feature": features, "unit": width}
    sizes |= {"unit_or_feature": width + features, "bias": 2 * width + controls}
    arrays = {}
    for name, dims in _DIMENSIONS.items():
        shape = tuple(sizes[dim] for dim in dims)
        arrays[name] = np.array(group[name].transpose(*dims).values, float) if all(shape) else np.zeros(shape)
        if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
            raise UnreadableError
    is_sound = (
        np.isin(arrays["rooted"], np.arange(states)).all()
        and arrays["scales"].all()
        and (arrays["offsets"] >= 0).all()
        and (np.diff(arrays["knots"]) >= 0).all()
        and width % TILE == 0
        and min(width, sizes["knot"], sizes["point"]) > 0
    )
    if not is_sound:
        raise UnreadableError
    return arrays
