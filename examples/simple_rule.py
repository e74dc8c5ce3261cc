"""What does a rule that officials can follow lose? It is set against the optimal feedback, on the same paths.

The rule cuts contacts by a fixed share while more than a fixed share of the town is ill. Every value is invented.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochepi as se

model = se.Model(
    states={"S": 0.998, "I": 0.002},
    parameters={"cut": 0.5, "level": 0.05},
    controls={"u": (0, 0.8)},
    flows=["S -> I: 0.4*(1 - u)*S*I", "I ->: 0.2*I"],
    noise={"W": {"S": "-0.2*S*I", "I": "0.2*S*I"}},
    labels={"I": "Share of the town that is ill", "u": "Cut in contacts"},
)
problem = se.Problem(model, cost="u**2 + 60*I**2", horizon=100)
optimum = se.solve(problem, tol=0.01)
rule = se.solve(
    problem.replace(decisions={"cut": (0, 0.8), "level": (0, 1)}), policy={"u": "cut*(I > level)"}, seed=1, tol=0.005
)
print("Cut contacts by {cut:.0%} while more than {level:.1%} of the town is ill.".format(**rule.decisions))

policies = {
    "optimal feedback": optimum.policy,
    "the best such rule": rule.policy,
    "a guess: 50 % above 5 %": {"u": "0.5*(I > 0.05)"},
    "the best constant cut": se.best_constant(problem, paths=1024),
}
result = se.compare(problem, policies, paths=20_000, seed=2, dt=0.1)
print(f"{'':<26}{'cost':>5}   more than the optimum, with a 95 % interval")
for name, row in result.to_dataframe().iterrows():
    loss, error = (100 * row[key] / result.cost[0].item() for key in ("difference", "difference_sem"))
    print(f"{name:<26}{row['cost']:>5.2f}   {loss:.1f} ± {1.96 * error:.1f} %")

figure, (ill, cut) = plt.subplots(2, sharex=True, figsize=(8, 5.5), layout="constrained")
for name in ("optimal feedback", "the best such rule"):
    path = se.simulate(model, 100, policy=policies[name], seed=3, dt=0.1, times=np.linspace(0, 100, 201)).squeeze()
    ill.plot(path.time, 100 * path.I, label=name)
    cut.plot(path.time, 100 * path.u)
ill.axhline(100 * rule.decisions["level"], color="grey", linestyle=":", label="the rule's threshold")
ill.set(ylabel="Ill (% of the town)", ylim=(0, None), title="One outbreak, with the same luck under both policies")
cut.set(ylabel="Cut in contacts (%)", xlabel="Day", xlim=(0, 100))
figure.legend(loc="outside lower center", ncols=3, frameon=False)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/simple_rule.png")
