"""Who should get a scarce vaccine first? The best plan, beside two simple rules.

    python examples/vaccine_sharing.py [contacts.csv]

Without a file, the age groups are the catalogue's invented ones. A file has a row for each age group, the youngest
first: its name, its `population`, and one person's daily contacts with each group. The groups are taken to be equally
wide and to end at 90. R0, the doses per head and the risk of death by age stay invented.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import stochepi as se

OLDEST = 90
RULES = {
    "no vaccine": {"v[a]": "0"},
    "pro rata": {"v[a]": "supply*S[a]/max(sum(S), 1)"},
    # A group's turn comes when nobody is left in the older ones.
    "oldest first": {"v[a]": "supply*(S[a] > 0.01)*(sum((S[b] > 0.01)*(b > a) for b) < 1)"},
}


def with_contacts(problem, path):
    table = pd.read_csv(path, index_col=0, converters={0: str})
    if "population" not in table or table.shape[1] != len(table) + 1:
        sys.exit(f"{path}: expected a row for each age group, with its name, its population and a column for each.")
    people, model = table.pop("population").to_numpy(), problem.model
    ages = (np.arange(len(people)) + 0.5) * OLDEST / len(people)
    keywords = model.to_dict()
    keywords["groups"] = {"age": list(table.index)}
    keywords["parameters"] |= {
        "N[age]": people,
        "C[age, age]": table.to_numpy(),
        "fatal[age]": 1e-5 * 10 ** (ages / 20),
    }
    supply = keywords["inputs"]["supply"]
    supply["values"] = np.array(supply["values"]) * people.sum() / float(model.parameters["N"].sum())
    own = se.Model(**keywords)
    ratio = se.reproduction_number(model, infected=["I"]) / se.reproduction_number(own, infected=["I"])
    return problem.replace(model=own.replace(beta=own.parameters["beta"] * ratio))


if __name__ == "__main__":
    problem = se.load("vaccine-sharing")
    if len(sys.argv) > 1:
        problem = with_contacts(problem, sys.argv[1])
    else:
        print("These age groups and contacts are INVENTED. Give the path of a table of your own.")

    plan = se.solve(problem)
    print(f"Deaths in {problem.horizon:g} days, at R0 = {se.reproduction_number(problem.model, infected=['I']):.2f}:")
    for name, rule in RULES.items():
        print(f"  {name:<14}{se.evaluate(problem, rule).mean:>10,.0f}")
    print(f"  {'the best plan':<14}{plan.cost:>10,.0f} ± {plan.error:.1f}")

    Path("out").mkdir(exist_ok=True)
    se.plot.allocation(plan).figure.savefig("out/vaccine_sharing.png")
