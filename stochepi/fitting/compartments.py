"""The argument `states` of `estimate_rates`: how columns of counts become compartments."""

from collections.abc import Mapping

import xarray as xr

from stochepi.data.by_label import aligned, groups_in
from stochepi.data.counts import column_values, columns_in, labelled_column
from stochepi.expressions.tokens import Source, mentioned
from stochepi.fitting.data_keys import subscripted
from stochepi.model.model import Model, equations_of
from stochepi.numerics.arrays import Array


def compartments(series: xr.Dataset, mapping: Mapping[str, Source], model: Model) -> dict[str, Array]:
    """Each entry of the states that `mapping` makes of the columns, the parameters and the states before them."""
    scope, given = equations_of(model).scope, {}
    numbers = {name: value for name, value in model.parameters.items() if isinstance(value, float)}
    series, earlier = series.copy(), dict[str, xr.DataArray]()
    for key, source in mapping.items():
        named, place = scope.subscripted(key, "states", model.states, "state"), f"state {key!r}"
        if not model.groups:
            given[key] = column_values(series, source, place, numbers)
            series[key] = ("time", given[key])
            continue
        axes = [axis for axis, index in enumerate(named.places) if not isinstance(index, int)]
        coords = named.family.along(axes).coords
        table, plain = _on_groups(model, series, earlier, source, coords, place)
        column = labelled_column(table, plain, place, numbers)
        column = column.expand_dims({dim: labels for dim, labels in coords.items() if dim not in column.dims})
        values = column.transpose(*coords, "time").values.reshape(-1, column.sizes["time"])
        given.update(zip(scope.entries(key, place), values, strict=True))
        if len(axes) == len(named.places):
            earlier[named.family.name] = column
    return given


def _on_groups(
    model: Model,
    series: xr.Dataset,
    earlier: Mapping[str, xr.DataArray],
    source: Source,
    coords: Mapping[str, list[str | int]],
    place: str,
) -> tuple[xr.Dataset, Source]:
    """All that an expression reads, in the order of the model's labels; and the expression without its subscripts."""
    table = xr.Dataset(coords={"time": series["time"].values, **coords})
    if not isinstance(source, str):
        return table, source
    key = subscripted(source, place).among(series)
    words, read = sorted(mentioned(key.source)), {}
    for name in words:
        if isinstance(value := model.parameters.get(name), xr.DataArray):
            read[name] = value.expand_dims(time=series["time"].values)
    read |= {str(column.name): column for column in columns_in(series, key.source)}
    read |= {name: column for name, column in earlier.items() if name in words}
    for name, column in read.items():
        column = key.picked(column, place) if groups_in(column) else column
        own = coords if groups_in(column) else {}
        table[name] = (("time", *own), aligned(column, own, model.groups, place))
    return table, key.source
