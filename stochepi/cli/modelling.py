"""The commands on scenarios: list, show, solve and simulate."""

from pathlib import Path
from typing import Annotated

from typer import Option

import stochepi as se
from stochepi.catalogue import entries
from stochepi.cli import options
from stochepi.cli.options import Json, Out, Scenario, Scheduler, Settings, Workers

_DEFAULT_END = 100.0  # about one epidemic wave, if time is in days


def list_entries() -> None:
    """List the catalogue."""
    for name, path in entries().items():
        print(f"{name:<22}{path.read_text('utf-8').splitlines()[0].removeprefix('# ')}")


def show(scenario: Scenario) -> None:
    """Print a scenario, to start your own from."""
    from stochepi.model.scenario import scenario_text

    text = scenario_text(scenario)
    se.loads(text, scenario)
    print(text, end="")


def solve(
    scenario: Scenario,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    method: Annotated[str | None, Option(help="hjb, direct, pontryagin or penalty.")] = None,
    grid: Annotated[int | None, Option(help="Nodes per axis, in place of refining.")] = None,
    tol: Annotated[float | None, Option(help="The relative error to refine to.")] = None,
    paths: Annotated[int, Option(min=2, help="Paths for the check.")] = 20_000,
    seed: Annotated[int, Option(min=0, help="The check's seed.")] = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Find the optimal policy or plan, and check it."""
    from stochepi.cli.verdict import in_words, verdict

    problem = options.problem_of(scenario, settings)
    options.make_folder(out)
    with options.cluster(scheduler):
        solution = se.solve(problem, method=method, grid=grid, tol=tol, workers=workers)
        written: list[Path] = []
        if out:
            from stochepi.cli.outputs import save_solution

            written = save_solution(solution, out)
        report = verdict(solution, paths, seed, workers)
    if as_json:
        options.print_json(report | {"files": list(map(str, written))})
        return
    files = options.listed(written, out) if out else "nothing; add --out DIR for the policy and figures"
    for label, words in [*in_words(solution, report), ("Wrote", files)]:
        print(f"{label:<22}{words}")


def simulate(
    scenario: Scenario,
    settings: Settings = None,
    paths: Annotated[int | None, Option(help="How many. Default: 10,000 with noise.")] = None,
    seed: Annotated[int | None, Option(help="Default: a fresh one, which is printed.")] = None,
    policy: Annotated[list[str] | None, Option(metavar="FILE", help="A solution.nc, or CONTROL=EXPRESSION.")] = None,
    t_end: Annotated[float | None, Option(help="Default: the horizon, or else 100.")] = None,
    dt: Annotated[
        float | None, Option(help="Default: chosen from its bias; or none, if exact jumps are faster.")
    ] = None,
    method: Annotated[str | None, Option(help="leap or gillespie for whole people; euler, milstein or sri2.")] = None,
    outcome: Annotated[list[str] | None, Option(metavar="NAME=EXPRESSION", help='As in "peak=peak(I)".')] = None,
    checkpoint: Annotated[Path | None, Option(metavar="FILE", help="Keep progress here, to resume.")] = None,
    out: Out = None,
    as_json: Json = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Simulate the model, and print statistics at the end time."""
    from stochepi.model.problem import objective_of
    from stochepi.montecarlo.program import Incident
    from stochepi.verbs.request import is_random
    from stochepi.verbs.shares import interval_name, share_in_words

    problem = options.problem_of(scenario, settings)
    options.make_folder(out)
    end = (objective_of(problem).horizon or _DEFAULT_END) if t_end is None else t_end
    random = is_random(problem.model, method) and paths != 1
    with options.cluster(scheduler):
        result = (se.ensemble if random else se.simulate)(
            problem.model,
            end,
            dt=dt,
            paths=paths if random else None,
            seed=seed,
            policy=options.policy_of(policy),
            method=method,
            outcomes=options.pairs(outcome, "--outcome"),
            workers=workers,
            checkpoint=checkpoint,
        )
    written: list[Path] = []
    if out:
        from stochepi.cli.outputs import save_ensemble

        written = save_ensemble(result, out)
    last = result.isel(time=-1, drop=True)
    table = (last if random else last.expand_dims(statistic=["value"])).to_dataframe()
    facts = {key: value for key, value in result.attrs.items() if key not in ("model", "outcomes")}
    shares = {str(name): {k: v for k, v in result[name].attrs.items() if "share" in k} for name in result}
    shares = {name: found for name, found in shares.items() if found}
    if as_json:
        options.print_json(facts | {"final": table.to_dict(), "shares": shares, "files": list(map(str, written))})
        return
    print(", ".join(f"{key} {facts[key]}" for key in ("method", "paths", "seed", "dt", "t_end") if key in facts))
    print(table.T.to_string(float_format="{:.5g}".format))
    for name, found in shares.items() if random else ():
        if "share_interval" in found:
            print(f"{name} is 1 on {share_in_words(table[name]['mean'], found['share_interval'])}.")
        if found["defined_share"] < 1:
            print(f"{name} is defined on {share_in_words(found['defined_share'], found['defined_share_interval'])}.")
    for incident, words in (
        (Incident.LIMITED, "had a flow limited by its source"),
        (Incident.CUT, "were cut off at zero"),
        (Incident.OUTSIDE, "left the policy's grid"),
    ):
        if share := facts.get(incident.value):
            print(f"{share_in_words(share, facts.get(interval_name(incident.value)) if random else None)} {words}.")
    if written:
        print(f"Wrote {options.listed(written, out)}")
