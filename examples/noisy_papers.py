"""What does feedback add to a paper's plan, once the epidemic is noisy? Both are run on the same paths.

    python examples/noisy_papers.py [paper ...]

Without a name it takes a quick look at sirvd-optimistic. A paper that is named is solved in full, in a minute or more.
"""

import json
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import stochepi as se

# For each paper, the control and the state to draw, with their names for a reader.
PAPERS = {
    "measles-vaccination": {"u": "vaccination rate (per day)", "I": "infectious (people)"},
    "measles-isolation": {"u": "isolation rate (per day)", "I": "infectious (people)"},
    "sirvd-optimistic": {"aI": "aI (-1 is full isolation)", "I": "infectious (share of people)"},
    "seir-hcd": {"u": "u (0 is full compliance)", "spend": "spending"},
    "economy-russia": {"u1": "converting beds (roubles a month)", "Q": "in hospital (people)"},
}
LIMITS = {"spend": ("income", "median income"), "Q": ("Z", "median beds")}  # what each should stay under
names = sys.argv[1:] or ["sirvd-optimistic"]
if unknown := set(names) - set(PAPERS):
    sys.exit(f"Unknown paper {unknown.pop()!r}. Choose from: {', '.join(PAPERS)}.")
tol, paths = (None, 20_000) if sys.argv[1:] else (0.02, 4000)


def papers_plan(name, problem):
    """The best plan without the noise. It is constant if the paper's is."""
    changes = {"model": problem.model.with_noise(None), "intervals": se.load(name).intervals}
    return se.solve(se.Problem(**problem.to_dict() | changes), tol=tol).policy


def compared(problem, policies):
    """The result of `compare`, and each policy's cost in words. A clear breach of a limit is said beside the cost."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = se.compare(problem, policies, paths=paths, seed=2)
    messages = [str(warning.message) for warning in caught]
    words, what = {}, "profit" if problem.maximize else "cost"
    for label, row in result.to_dataframe().iterrows():
        breaches = [message for message in messages if f"{label!r} breaks" in message]
        messages = [message for message in messages if message not in breaches]
        words[label] = (
            f"{what} {row['cost']:.5g} ± {1.96 * row['sem']:.2g}{', but it breaks a limit' if breaches else ''}"
        )
    for message in messages:
        warnings.warn(message, se.StochepiWarning, stacklevel=1)
    return result, words


def draw(name, problem, end, policies, words, verdict):
    figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), sharex=True, sharey="row", layout="constrained")
    for column, (label, policy) in zip(axes.T, policies.items(), strict=True):
        result = se.ensemble(problem.model, end, policy=policy, paths=1000, seed=2, dt=end / 2000)
        for ax, (variable, meaning) in zip(column, PAPERS[name].items(), strict=True):
            se.plot.fan_chart(result, variable, ax=ax).set(ylabel=meaning)
            if variable in LIMITS:
                limit, limit_meaning = LIMITS[variable]
                ax.plot(result.time, result[limit].sel(statistic="q50"), color="firebrick", label=limit_meaning)
        column[0].set(title=f"{label}\n{words[label]}", xlabel="")
        column[1].set(xlabel="months" if name == "economy-russia" else "days")
    for ax in axes.flat:
        ax.label_outer()
        ax.get_legend().remove()
    axes[1, 0].legend(frameon=False, fontsize="small")
    figure.suptitle(f"{name}-noisy. {verdict}")
    Path("out").mkdir(exist_ok=True)
    figure.savefig(f"out/{name}-noisy.png")


for name in names:
    problem = se.load(f"{name}-noisy")
    feedback = se.solve(problem, method="network", seed=1, tol=tol)
    policies = {"the paper's plan": papers_plan(name, problem), "feedback": feedback.policy}
    result, words = compared(problem, policies)

    paired = result.sel(policy="feedback")
    change, sem = (100 * paired[key].item() / result.cost[0].item() for key in ("difference", "difference_sem"))
    gain = change if problem.maximize else -change
    verdict = f"Feedback gains {gain:.3g} ± {1.96 * sem:.2g} % on the same paths."
    print(f"{name}-noisy, with 95 % intervals:")
    for label in policies:
        print(f"  {label:<18}{words[label]}")
    for limit, (of_plan, of_feedback) in json.loads(result.attrs.get("constraint_estimates", "{}")).items():
        print(f"  {limit}: {of_plan:.4g} under the plan, and {of_feedback:.4g} under feedback")
    print(f"  {verdict}")
    draw(name, problem, feedback.data.time[-1].item(), policies, words, verdict)
