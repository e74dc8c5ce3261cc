"""The solution of format 4 in this folder, and its problem and sample. It is never written again.

Its network is untrained, since only the format is at stake. Run it with the tests' folder on the path.
"""

from pathlib import Path

from scipy import stats

import stochepi as se

MODEL = se.Model(
    groups={"age": ["0-19", "20+"]},
    states={"x[age]": [1, 0.5]},
    parameters={"rate": 0.1, "supply": 0.5},
    controls={"v[age]": (0, 1)},
    drift={"x[a]": "-(rate + v[a])*x[a]"},
    start="1665-06-18",
    initial_time=2,
)
PROBLEM = se.Problem(MODEL, cost="sum(x) + sum(v[a]**2 for a)", horizon=5, constraints=["sum(v) <= supply + t/10"])
SAMPLE = {"rate": stats.uniform(0, 0.2), "supply": [0.4, 0.6]}

if __name__ == "__main__":
    from network_policies import solution_with, untrained_policy

    policy = untrained_policy(PROBLEM, knots=(0, 1, 1, 3))
    solution_with(PROBLEM, policy, SAMPLE).save(Path(__file__).parent / "network-4.nc")
