"""Lutoshkin and Rybina's economy: the optimal plans, and their elasticities in each budget.

The paper's optima rest on values that it does not print, so its plans are run here as plans to beat.
Give "russia" or "ulyanovsk" to run one region.
"""

import sys
import warnings

import pandas as pd

import stochepi as se

SOCIAL = {"alpha1": 0, "alpha2": 1}
PAPER_PLANS = {
    "russia": {
        "economic": {"u1": 7153989000, "u2": 2521637000, "u3": 43737850, "tau1": 0.896, "tau2": 2.029},
        "social": {"u1": 8463473000, "u2": 3031374000, "u3": 52842080, "tau1": 0, "tau2": 9.5},
    },
    "ulyanovsk": {
        "economic": {"u1": 1302991, "u3": 43215870, "tau1": 1.068, "tau2": 1.691},
        "social": {"u1": 1578947, "u3": 52842106, "tau1": 0, "tau2": 9.5},
    },
}

if __name__ == "__main__":
    for region in sys.argv[1:] or PAPER_PLANS:
        for criterion, paper in PAPER_PLANS[region].items():
            problem = se.load(f"economy-{region}").replace(**(SOCIAL if criterion == "social" else {}))
            spending = {name: value for name, value in paper.items() if name.startswith("u")}
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "This policy breaks")  # the table below says by how much
                theirs = se.evaluate(problem.replace(tau1=paper["tau1"], tau2=paper["tau2"]), spending)
            best = se.solve(problem)
            plans = {
                "ours": {
                    **best.policy(),
                    **best.decisions,
                    "criterion": best.cost,
                    "Q over Z": best.violations["Q <= Z"],
                },
                "the paper's": {**paper, "criterion": theirs.mean, "Q over Z": theirs.violations["Q <= Z"]},
            }
            print(f"\n{region.title()}, {criterion} criterion")
            print(pd.DataFrame(plans).T.to_string(float_format="{:.7g}".format, na_rep="-"))
            table = se.sensitivity(best, [f"B{name[1]}" for name in spending], [-0.1, -0.01, 0.01, 0.1])
            print("Elasticities (the paper finds nearly all of them within 1)")
            print(table[["cost", *paper]].to_dataframe().to_string(float_format="{:z.4f}".format, na_rep="-"))
