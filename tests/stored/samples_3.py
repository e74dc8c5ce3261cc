"""The solutions of format 3 in this folder, and the problems that they solve. They are never written again."""

from pathlib import Path

import stochepi as se

MODEL = se.Model(
    groups={"age": ["0-19", "=20/'+'"], "town": 2},
    states={"x[age]": [1, 0.5]},
    parameters={"w[age, town]": [[1, 0], [1, 2]]},
    controls={"v[age]": ("-supply", 4)},
    inputs={"supply": {"times": [0, 2.5, 3], "values": [4, 5, 5]}},
    drift={"x[a]": "v[a]"},
    signed=["x"],
    start="1665-06-18",
    initial_time=2,
    labels={"x": "Distance", "age": "Age"},
)
PLAN = se.Problem(MODEL, "sum(v[a]**2 for a)", "sum(sum(w[a, b] for b)*x[a]**2 for a)", horizon="1665-06-21")
FEEDBACK = PLAN.replace(domain={"x[a]": (-1, 1.5)}, reflect=["x"])

if __name__ == "__main__":
    se.solve(PLAN).save(Path(__file__).parent / "plan-3.nc")
    se.solve(FEEDBACK, method="hjb", grid=9).save(Path(__file__).parent / "feedback-3.nc")
