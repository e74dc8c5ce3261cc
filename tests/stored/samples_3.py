"""The solution of format 3 in this folder, and the problem that it solves. It is never written again."""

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
FEEDBACK = se.Problem(
    MODEL,
    cost="sum(v[a]**2 for a)",
    terminal_cost="sum(sum(w[a, b] for b)*x[a]**2 for a)",
    horizon="1665-06-21",
    domain={"x[a]": (-1, 1.5)},
    reflect=["x"],
)

if __name__ == "__main__":
    se.solve(FEEDBACK, method="hjb", grid=9).save(Path(__file__).parent / "feedback-3.nc")
