"""Small grouped models with exact answers, and a label that NetCDF cannot use as a name."""

import stochepi as se

AGES = ["0-19", "20+ / ≥20"]
DECAY = se.Model(
    groups={"age": AGES},
    states={"I[age]": [100, 50]},
    parameters={"rate[age]": [0.1, 0.3]},
    flows=["I[a] ->: rate[a]*I[a]"],
    observables={"total": "sum(I)"},
    labels={"I": "Ill (people)", "age": "Age", "time": "Days"},
)
STEERING = se.Problem(
    se.Model(
        groups={"age": AGES},
        states={"x[age]": [1, 0.5]},
        parameters={"w[age]": [1, 3]},
        controls={"v[age]": (-4, 4)},
        drift={"x[a]": "v[a]"},
        signed=["x"],
    ),
    cost="sum(v[a]**2 for a)",
    terminal_cost="sum(w[a]*x[a]**2 for a)",
    horizon=1,
)
