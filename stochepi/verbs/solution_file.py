"""A solution's NetCDF file. docs/saving.md describes the format."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.errors import DataError, ModelError
from stochepi.io import item_checksums
from stochepi.io.files import PathLike
from stochepi.io.netcdf import ROOT, NetcdfFile, UnreadableError, netcdf_bytes, read_netcdf
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem
from stochepi.model.rule_policy import rule_of, rule_policy
from stochepi.model.scenario import loads_saved
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis, WholeAxis
from stochepi.system.equations import Equations
from stochepi.system.network_policy import trained_of
from stochepi.system.policy import Policy, is_plan, with_vocabulary
from stochepi.verbs.attributes import FILES_ATTRIBUTE, FORMAT_VERSION
from stochepi.verbs.gathering import first_entry, reported_families, safe_name
from stochepi.verbs.kept_samples import KeptSample, read_sample, sample_group
from stochepi.verbs.methods import METHODS
from stochepi.verbs.network_file import network_group, read_network
from stochepi.verbs.sampled_problems import sampled_problem

_PLAN = "plan.table"  # the group of a plan's exact knots
_NETWORK, _SAMPLE = "policy.network", "solve.sample"
_ROUNDING = 1e-9  # of an axis's length, by which its nodes may differ between machines


def solution_bytes(policy: Policy, data: xr.Dataset, sample: KeptSample | None, place: PathLike) -> bytes:
    """The file of a solution."""
    layout: dict[str, Any] = {
        "axes": [[a.name, a.low, a.high, a.size, a.origin] for a in policy.axes],
        "whole": [axis.name for axis in policy.axes if isinstance(axis, WholeAxis)],
        "decisions": policy.decisions,
    }
    groups = {ROOT: data}
    if trained := trained_of(policy):
        layout["network"], groups[_NETWORK] = network_group(policy, trained)
    elif (rule := rule_of(policy)) is not None:
        layout["rule"] = rule
    elif is_plan(policy):
        groups[_PLAN] = xr.Dataset({"knots": ("knot", policy.times), "controls": (("control", "knot"), policy.values)})
    if sample:
        layout["sample"], groups[_SAMPLE] = sample_group(sample)
    groups[ROOT] = data.assign_attrs(policy=json.dumps(layout))
    groups[ROOT].attrs.pop(item_checksums.ATTRIBUTE, None)  # an earlier stochepi hands it on from a file that it read
    groups[ROOT].attrs[item_checksums.ATTRIBUTE] = item_checksums.checksums_of(groups)
    return netcdf_bytes(groups, place)


def read_solution(path: PathLike) -> tuple[Problem, Policy, xr.Dataset, KeptSample | None]:
    """The parts of a saved solution."""
    try:
        file = read_netcdf(path, [_PLAN, _NETWORK, _SAMPLE])
        data = file.groups[ROOT]
        if data.attrs["format_version"] > FORMAT_VERSION:
            raise DataError(
                f"{path}: written by stochepi {data.attrs['version']} in a later format. Upgrade to open it."
            )
        _refuse_changes(file, path)
        data.attrs.pop(FILES_ATTRIBUTE, None)
        problem = loads_saved(data.attrs["model"], str(path))
        layout = json.loads(data.attrs.pop("policy"))
        sample = read_sample(layout["sample"], file.groups[_SAMPLE]) if "sample" in layout else None
        policy = _policy(problem, layout, file.groups, sample)
        if not (file.is_sealed or _is_consistent(equations_of(problem.model), policy, data)):
            raise UnreadableError
    except (UnreadableError, ModelError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise DataError(
            f"{path}: not a solution saved by stochepi, or a damaged one. Solve and save it again."
        ) from error
    return problem, policy, data, sample


def _refuse_changes(file: NetcdfFile, path: PathLike) -> None:
    """Another program may have added to the file, but what we saved must be as it was."""
    recorded = file.groups[ROOT].attrs.pop(item_checksums.ATTRIBUTE, "{}")  # early files have none
    if not file.is_sealed and (changed := item_checksums.changed_items(file.groups, recorded)):
        raise DataError(
            f"{path}: damaged, or changed by another program. Missing, or not as saved: "
            f"{checks.shorten(', '.join(changed), checks.LIST_WIDTH)}. Solve and save it again; or, if you changed "
            f"values on purpose, delete the attribute {item_checksums.ATTRIBUTE!r}."
        )


def _policy(
    problem: Problem, layout: Mapping[str, Any], groups: Mapping[str, xr.Dataset], sample: KeptSample | None
) -> Policy:
    if "network" in layout:
        trained_on, _ = sampled_problem(problem, sample)
        return read_network(trained_on, layout["network"], groups[_NETWORK], dict(layout["decisions"]))
    if "rule" in layout:
        return rule_policy(problem.model, layout["rule"], dict(layout["decisions"]))
    return _table(equations_of(problem.model), layout, groups)


def _table(equations: Equations, layout: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Policy:
    from stochepi.verbs.possible_states import filled

    data = groups[ROOT]
    controls, axes = tuple(equations.controls), _axes(equations, layout, data)
    if axes:
        times = data["time"].values if "time" in data.dims else np.zeros(1)
        shape, tables = (len(times), *(axis.size for axis in axes)), []
        for family in reported_families(equations):
            if first_entry(family) in equations.controls:
                tables += list(np.moveaxis(data[family.name].values.reshape(*shape, len(family.entries)), -1, 0))
        values = filled(np.array(tables).reshape(-1, *shape), np.isnan(data["value"].values.reshape(shape)[0]))
    else:
        times, values = groups[_PLAN]["knots"].values, groups[_PLAN]["controls"].values
    decisions = tuple((name, value) for name, value in layout["decisions"])
    table = Policy(controls, times, axes, values, tuple(equations.states), decisions)
    return with_vocabulary(table, equations)


def _axes(equations: Equations, layout: Mapping[str, Any], data: xr.Dataset) -> tuple[Axis, ...]:
    axes = []
    for fields in layout["axes"]:
        axis = Axis(*fields)
        if axis.name in layout.get("whole", ()):  # format 1 has none
            nodes = data[safe_name(equations, axis.name)].values
            axis = WholeAxis(**dataclasses.asdict(axis), counts=tuple(map(int, nodes)))
        axes.append(axis)
    return tuple(axes)


def _is_consistent(equations: Equations, policy: Policy, data: xr.Dataset) -> bool:
    """Whether it holds what every solution does. Without checksums, damage shows only where it breaks this."""
    return bool(
        {"cost", "error", "converged"} <= set(data.attrs)
        and data.attrs["method"] in METHODS
        and np.isfinite(policy.values).all()
        and (np.diff(policy.times) >= 0).all()
        and ("time" not in data.dims or (np.diff(data["time"].values) >= 0).all())
        and all(_has_nodes(axis, data[safe_name(equations, axis.name)].values) for axis in policy.axes)
    )


def _has_nodes(axis: Axis, nodes: Array) -> bool:
    agree = np.allclose(nodes, axis.nodes, rtol=0, atol=_ROUNDING * (axis.high - axis.low))
    return bool(agree and (np.diff(nodes) > 0).all())
