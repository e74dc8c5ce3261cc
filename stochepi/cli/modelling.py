"""The commands on scenarios: list, show, solve and simulate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import stochepi as se
from stochepi import checks
from stochepi.catalogue import entries
from stochepi.cli import options
from stochepi.cli.options import Json, Out, Scenario, Scheduler, Settings, Workers

if TYPE_CHECKING:
    from stochepi.cli.out_folder import OutFolder
    from stochepi.cli.verdict import Verdict

_LABEL_WIDTH = 22
_LARGEST_SEED = 2**63 - 2  # the search for the best constant takes the next one
_DEFAULT_END = 100.0  # about one epidemic wave, if time is in days


def list_entries() -> None:
    """List the catalogue."""
    width = max(map(len, entries())) + 2
    for name, path in entries().items():
        print(f"{name:<{width}}{path.read_text('utf-8').splitlines()[0].removeprefix('# ')}")


def show(scenario: Scenario) -> None:
    """Print a scenario, to start your own from."""
    from stochepi.model.scenario import scenario_text

    se.load(scenario)
    print(scenario_text(scenario), end="")


def solve(
    scenario: Scenario,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    method: Annotated[str | None, Option(help="hjb, network, direct, pontryagin, penalty or rule.")] = None,
    grid: Annotated[int | None, Option(help="Nodes per axis, in place of refining.")] = None,
    tol: Annotated[float | None, Option(help="The relative error to refine to.")] = None,
    policy: Annotated[
        list[str] | None, Option(metavar="CONTROL=EXPRESSION", help="A rule, for which to find the best decisions.")
    ] = None,
    paths: Annotated[int, Option(min=2, help="Paths for the check.")] = 20_000,
    seed: Annotated[int, Option(min=0, help="That of the check, and of finding a network or a rule.")] = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_bound: Annotated[bool, Option("--no-bound", help="Skip the bound on what any policy could cost.")] = False,
) -> None:
    """Find the optimal policy or plan, and check it."""
    from stochepi.cli import outputs, verdict
    from stochepi.verbs.arguments import paths_of

    problem, paths = options.problem_of(scenario, settings), paths_of(paths, least=2)
    checks.count(seed, "--seed", least=0, most=_LARGEST_SEED)
    rule = options.rules_of(policy)
    folder = outputs.solve_folder(out, problem, method, rule) if out else None
    with options.cluster(scheduler):
        solution = se.solve(problem, method=method, grid=grid, tol=tol, workers=workers, seed=seed, policy=rule)
        folder = folder and outputs.for_solution(folder, solution)
        report = verdict.unchecked(solution)
        try:
            with options.ending_in_order():
                if not as_json:
                    _print_lines(verdict.cost_in_words(solution, report))
                verdict.add_checks(report, solution, paths, seed, workers)
                if not no_bound:
                    verdict.add_bound(report, solution, workers)
        except BaseException:
            # The solution must outlive its check. Figures take time, and some simulate as the check does.
            _finish_solve(solution, report, folder and folder.without("*.png"), as_json)
            raise
    _finish_solve(solution, report, folder, as_json)


def _finish_solve(solution: "se.Solution", report: "Verdict", folder: "OutFolder | None", as_json: bool) -> None:
    from stochepi.cli import outputs, verdict

    if as_json:
        options.print_json(report | {"files": options.files_of(folder)})
    else:
        _print_lines(verdict.rest_in_words(report))
    if folder:
        with options.saving(folder, as_json, "Wrote".ljust(_LABEL_WIDTH)):
            outputs.save_solution(folder, solution)
    elif not as_json:
        _print_lines([("Wrote", "nothing; add --out DIR for the policy and figures")])


def _print_lines(lines: list[tuple[str, str]]) -> None:
    for label, words in lines:
        print(f"{label:<{_LABEL_WIDTH}}{words}", flush=True)


def simulate(
    scenario: Scenario,
    settings: Settings = None,
    paths: Annotated[int | None, Option(help="How many. Default: 10,000 with noise.")] = None,
    seed: Annotated[int | None, Option(help="Default: a fresh one, which is printed.")] = None,
    policy: Annotated[list[str] | None, Option(metavar="FILE", help="A solution.nc, or CONTROL=EXPRESSION.")] = None,
    t_end: Annotated[
        str | None, Option(metavar="TIME", help="A time or date. Default: the horizon, or else 100 later.")
    ] = None,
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
    from stochepi.cli import outputs, summary
    from stochepi.model.model import equations_of
    from stochepi.model.problem import objective_of
    from stochepi.verbs.request import is_random

    problem = options.problem_of(scenario, settings)
    rules, outcomes = options.policy_of(policy), options.pairs(outcome, "--outcome")
    folder = outputs.simulate_folder(out, problem.model, outcomes, checkpoint) if out else None
    horizon = equations_of(problem.model).clock.origin + (objective_of(problem).horizon or _DEFAULT_END)
    end = horizon if t_end is None else options.time_of(t_end)
    random = is_random(problem.model, method) and paths != 1
    with options.cluster(scheduler):
        result = (se.ensemble if random else se.simulate)(
            problem.model,
            end,
            dt=dt,
            paths=paths if random else None,
            seed=seed,
            policy=rules,
            method=method,
            outcomes=outcomes,
            workers=workers,
            checkpoint=checkpoint,
        )
    summary.print_simulation(result, random, as_json, options.files_of(folder))
    if folder:
        with options.saving(folder, as_json):
            outputs.save_simulation(folder, result)
