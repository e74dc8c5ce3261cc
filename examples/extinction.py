"""The chance that an outbreak dies out early, against R0: whole people, their diffusion, and branching theory.

With n first cases, branching theory gives R0**-n and the diffusion's own limit exp(-2n(R0 - 1)/(R0 + 1)).
They part as R0 grows, so keep to whole people where a handful of cases decides the outcome.
"""

import warnings
from pathlib import Path

import numpy as np

import stochepi as se

FIRST = 2
model = se.Model(
    states={"S": 2000 - FIRST, "I": FIRST, "R": 0},
    parameters={"R0": 2},
    flows=["S -> I: R0*S*I/2000", "I -> R: I"],
    noise="demographic",
    signed=["R"],  # in the diffusion, an empty R would turn back the noise of recovery
)
r0 = np.array([1.5, 2, 2.5, 3, 4])
settings = {
    "paths": 10_000,
    "seed": 1,
    "times": [40],
    "sweep": {"R0": r0},
    "outcomes": {"extinction": "final(R) < 200"},
}
jumps = se.ensemble(model, 40, **settings)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", se.StochepiWarning)  # it says what this example shows
    diffusion = se.ensemble(model.with_noise("diffusion"), 40, dt=0.005, **settings)

print(f"{'R0':>4}{'jumps':>9}{'diffusion':>11}{'branching':>11}   (standard errors up to 0.005)")
for r, a, b in zip(r0, *(x.extinction.sel(statistic="mean").values for x in (jumps, diffusion)), strict=True):
    print(f"{r:>4}{a:>9.3f}{b:>11.3f}{r**-FIRST:>11.3f}")

ax = se.plot.sweep(jumps)
ax.lines[0].set(label="whole people", linestyle="")
ax.plot(r0, diffusion.extinction.sel(statistic="mean"), "s", color="#D55E00", label="diffusion")
fine = np.linspace(1.4, 4, 100)
ax.plot(fine, fine**-FIRST, "k-", linewidth=1, label="branching theory")
ax.set(ylabel="probability of early extinction")
ax.legend(frameon=False)
Path("out").mkdir(exist_ok=True)
ax.figure.savefig("out/extinction.png")
