"""The commands on data: fit and forecast."""

import json
import re
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

from typer import Option

import stochepi as se
from stochepi.cli import options
from stochepi.cli.options import Json, Out, Scenario, Settings
from stochepi.cli.tables import (
    Data,
    Dayfirst,
    Decimal,
    Encoding,
    Missing,
    Repeats,
    Sheet,
    Time,
    Weeks,
    Where,
    Yearfirst,
    series_of,
)

if TYPE_CHECKING:
    import xarray as xr

_NAME_WIDTH = 14  # of the first column, unless a name needs more


def fit(
    scenario: Scenario,
    data: Data,
    observe: Annotated[list[str], Option(metavar="COLUMN=EXPRESSION", help='As in "cases=incidence(S -> I)".')],
    free: Annotated[list[str], Option(metavar="NAME=LOW:HIGH", help="A value to fit, with its bounds.")],
    start: Annotated[str | None, Option(metavar="DATE", help="The date of time 0.")] = None,
    end: Annotated[str | None, Option(metavar="DATE", help="The last date to use.")] = None,
    loss: Annotated[str, Option(help="least_squares, poisson or negative_binomial.")] = "least_squares",
    starts: Annotated[int, Option(help="Starting points.")] = 4,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    time: Time = None,
    where: Where = None,
    sheet: Sheet = None,
    dayfirst: Dayfirst = None,
    decimal: Decimal = None,
    repeats: Repeats = None,
    missing: Missing = None,
    encoding: Encoding = None,
    interval: Annotated[float | None, Option(help="The time that a report of incidence covers.")] = None,
    weeks: Weeks = None,
    yearfirst: Yearfirst = None,
    by: Annotated[list[str] | None, Option(metavar="COLUMN", help='The column of labels, for "cases[a]=...".')] = None,
) -> None:
    """Fit a scenario to data. With --out it writes fitted.toml, ready to solve."""
    from stochepi.cli import outputs
    from stochepi.fitting.observed_names import data_keys

    series, problem = series_of(locals()), options.problem_of(scenario, settings)
    ranges = {name: _bounds(name, text) for name, text in options.pairs(free, "--free").items()}
    model, observed = problem.model, options.pairs(observe, "--observe")
    names = {key.name: observed[key.key] for key in data_keys(model, observed, "--observe")}
    folder = outputs.fit_folder(out, names, data) if out else None
    result = se.fit(
        model, series, observe=observed, free=ranges, start=start, end=end, interval=interval, loss=loss, starts=starts
    )
    _print_fit(result, as_json, options.files_of(folder))
    if folder:
        with options.saving(folder, as_json):
            outputs.save_fit(folder, result, problem)


def _bounds(name: str, text: str) -> list[float | str]:
    """Two numbers or dates."""
    ends = [end.strip() for end in text.split(":" if ":" in text else ",")]
    try:
        return [end if re.fullmatch(r"\d{4}-\d\d-\d\d", end) else float(end) for end in ends]
    except ValueError:
        raise se.ModelError(f"--free {name}={text}: write two numbers, as in {name}=0:5.") from None


def _print_fit(result: "se.Fit", as_json: bool, files: list[str]) -> None:
    values, dispersion = _by_entry(result.parameters), _by_entry(result.dispersion)
    lows, highs = (_by_entry({name: ends[side] for name, ends in result.intervals.items()}) for side in (0, 1))
    if as_json:
        facts = {"parameters": values, "intervals": {name: (lows[name], highs[name]) for name in values}}
        doubts = {"loss": result.loss, "unidentified": result.unidentified, "dispersion": dispersion}
        options.print_json({**facts, **doubts, "start": result.attrs["start"], "files": files})
        return
    width = max(_NAME_WIDTH, *(len(name) + 2 for name in values))
    for name, value in values.items():
        print(f"{name:<{width}}{value:<14.7g}95 % interval {lows[name]:.5g} to {highs[name]:.5g}")
    print(f"{'loss':<{width}}{result.loss:<14.7g}{result.attrs['loss']}, with time 0 at {result.attrs['start']}")


def _by_entry(values: Mapping[str, Any]) -> dict[str, float]:
    """Numbers, with those of a labelled array under names such as beta['40+'], which --set takes."""
    from stochepi.expressions.groups import Family

    numbers = {}
    for name, value in values.items():
        if isinstance(value, float):
            numbers[name] = value
        else:
            family = Family(name, value.dims, tuple(tuple(value[dim].values.tolist()) for dim in value.dims))
            numbers.update(zip(family.entries, value.values.ravel().tolist(), strict=True))
    return numbers


class _ForecastOptions(TypedDict):
    population: float
    states: dict[str, str]
    window: int
    horizon: int
    fill: bool


def forecast(
    data: Data,
    population: Annotated[float, Option(help="The number of people.")],
    state: Annotated[
        list[str] | None,
        Option(metavar="STATE=EXPRESSION", help='I, R, D and optionally V, as in "I=cases-healed-died".'),
    ] = None,
    origin: Annotated[str | None, Option(metavar="DATE", help="The last day to use. Default: the last.")] = None,
    window: Annotated[int, Option(help="Days to average the rates over.")] = 7,
    horizon: Annotated[int, Option(help="Days to forecast.")] = 7,
    backtest: Annotated[int, Option(min=0, help="Earlier forecasts to score; 0 for none.")] = 8,
    fill: Annotated[bool, Option("--fill", help="Bridge missing counts by straight lines.")] = False,
    out: Out = None,
    as_json: Json = False,
    time: Time = None,
    where: Where = None,
    sheet: Sheet = None,
    dayfirst: Dayfirst = None,
    decimal: Decimal = None,
    repeats: Repeats = None,
    missing: Missing = None,
    encoding: Encoding = None,
    weeks: Weeks = None,
    yearfirst: Yearfirst = None,
) -> None:
    """Forecast by the SIRV-D scenarios, and score earlier forecasts against two baselines."""
    from stochepi.cli import outputs

    series = series_of(locals())
    states = options.pairs(state, "--state")
    folder = outputs.forecast_folder(out, backtest > 0, data) if out else None
    shared = _ForecastOptions(population=population, states=states, window=window, horizon=horizon, fill=fill)
    result, scores = se.forecast(series, origin=origin, **shared), None
    try:
        scores = se.backtest(series, origins=backtest, end=origin, **shared) if backtest else None
    except se.DataError as error:
        print(f"warning: no back-test. {error}", file=sys.stderr)
        folder = folder and folder.without("backtest.*")
    _print_forecast(result, scores, as_json, options.files_of(folder))
    if folder:
        with options.saving(folder, as_json):
            outputs.save_forecast(folder, result, scores)


def _print_forecast(result: "xr.Dataset", scores: "xr.Dataset | None", as_json: bool, files: list[str]) -> None:
    from stochepi.data.dates import spell

    days, rates = spell(result["time"].values, result.sizes["time"]).split(", "), json.loads(result.attrs["rates"])
    tables = {name: result[name].assign_coords(time=days).T.to_pandas() for name in "ID"}
    errors = {key: scores[key].to_pandas() for key in ("mae", "mape")} if scores else {}
    if as_json:
        facts = {"origin": days[0], "rates": rates, "forecast": {k: v.to_dict() for k, v in tables.items()}}
        options.print_json(facts | {"backtest": {k: v.to_dict() for k, v in errors.items()}, "files": files})
        return
    print("Rates per day: " + ", ".join(f"{name} {value:.4g}" for name, value in rates.items()))
    print("\nPeople ill (I)")
    print(tables["I"].rename_axis(index=None, columns=None).to_string(float_format="{:,.0f}".format))
    if scores:
        print(
            f"\nBack-test from {len(scores.attrs['origins'].split(','))} origins: "
            "mean absolute error in people (and per cent)"
        )
        for method in errors["mae"].index:
            cells = [f"{k} {errors['mae'][k][method]:>10,.0f} ({errors['mape'][k][method]:5.1f} %)" for k in "ID"]
            print(f"{method:<14}{'    '.join(cells)}")
