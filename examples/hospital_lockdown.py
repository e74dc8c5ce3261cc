"""A lockdown starts when so many are in hospital, and ends when 100 are. Which threshold keeps within the beds?

Every value is invented. All thresholds meet the same random numbers, so each path is the same outbreak under every rule
until the first of them acts, and differences are taken path by path.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochepi as se

THRESHOLDS, PATHS = [200, 300, 400, 600], 400
model = se.load("hospital-lockdown").model.with_noise("demographic")
outcomes = {"top": "peak(H)", "deaths": "final(D)", "days": "integral(closed)"}
runs = se.simulate(model, "2022-01-01", paths=PATHS, dt=0.25, seed=1, sweep={"close_at": THRESHOLDS}, outcomes=outcomes)

beds = model.parameters["beds"]
print(f"{'close at':>8}{'peak':>7}{f'over {beds:g} beds':>15}{'days closed':>13}{'deaths':>8}   more than at 200")
for threshold in THRESHOLDS:
    run = runs.sel(close_at=threshold)
    more = run.deaths - runs.deaths.sel(close_at=THRESHOLDS[0])
    error = 1.96 * more.std(ddof=1) / np.sqrt(PATHS)
    print(
        f"{threshold:>8}{run.top.mean():>7.0f}{(run.top > beds).mean():>15.0%}{run.days.mean():>13.0f}"
        f"{run.deaths.mean():>8.0f}   {more.mean():.0f} ± {error:.0f}"
    )

figure, panels = plt.subplots(2, 2, figsize=(11, 6.5), sharey=True, layout="constrained")
for threshold, ax in zip(THRESHOLDS, panels.flat, strict=True):
    run = runs.sel(close_at=threshold)
    se.plot.fan_chart(run, "H", ax=ax).set_title(f"Closing at {threshold} patients", loc="left")
    ax.axhline(beds, color="#D55E00", linestyle=":", label="beds")
    ax.get_legend().remove()
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/hospital_lockdown.png")
se.plot.flow_diagram(model).figure.savefig("out/hospital_flows.png")
