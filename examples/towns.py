"""An outbreak spreads among towns. How much time does a cut in travel buy?

    python examples/towns.py [towns.csv]

Without a file, the towns are the catalogue's invented ones. A file has a row for each town, with its name first and a
`population` column; the outbreak starts in the first town. Trips are read from a column for each town, under its name.
Failing those, they are invented from `lat` and `lon`, between each town and its nearest neighbours.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import stochepi as se

NEIGHBOURS, AWAY = 3, 0.002  # invented: this share of a town's people is on a trip to each of its neighbours
CUTS = [0, 0.9, 0.99]


def invented_trips(towns):
    north, east = towns["lat"].to_numpy(), towns["lon"].to_numpy() * np.cos(np.radians(towns["lat"].mean()))
    distance = np.hypot(north[:, None] - north, east[:, None] - east)
    rank = distance.argsort(axis=1).argsort(axis=1)
    near = (rank > 0) & (rank <= NEIGHBOURS)
    people = towns["population"].to_numpy()
    return AWAY * people[:, None] * near


def with_towns(model, path):
    towns = pd.read_csv(path, index_col=0, converters={0: str})
    names = list(towns.index)
    if "population" not in towns or not (set(names) <= set(towns) or {"lat", "lon"} <= set(towns)):
        sys.exit(f"{path}: expected the column population, and either one for each town, or lat and lon.")
    trips = towns[names].to_numpy() if set(names) <= set(towns) else invented_trips(towns)
    keywords = model.to_dict()
    keywords["groups"] = {"town": names}
    keywords["parameters"] |= {"N[town]": towns["population"], "trips[town, town]": trips * (1 - np.eye(len(names)))}
    keywords["states"]["I[town]"] = [5] + [0] * (len(names) - 1)
    return se.Model(**keywords)


if __name__ == "__main__":
    model = se.load("towns").model
    if len(sys.argv) > 1:
        model = with_towns(model, sys.argv[1])
    else:
        print("These towns are INVENTED. Give the path of a table of your own.")

    outcomes = {"arrival[i]": "first_time(R[i] >= 10)", "reached": "sum(final(R[i]) >= 10 for i)"}
    runs = {
        cut: se.ensemble(model, 360, paths=500, dt=0.25, seed=1, policy={"cut": cut}, outcomes=outcomes) for cut in CUTS
    }
    print("The median day of a town's tenth recovery, on the paths that reach it, by the share of trips prevented:")
    days = pd.DataFrame({f"{cut:.0%}": run.arrival.sel(statistic="q50").to_series() for cut, run in runs.items()})
    print(days.to_string(max_rows=30, float_format="%.0f", na_rep="-"))
    for cut, run in runs.items():
        print(
            f"With {cut:.0%} of trips prevented, {run.reached.sel(statistic='mean'):.1f} towns are reached on average."
        )

    Path("out").mkdir(exist_ok=True)
    se.plot.heat_map(runs[0], "I", relative=True).figure.savefig("out/towns_spread.png")
    se.plot.small_multiples(runs[0], "I", same_scale=False)[0].figure.savefig("out/towns.png")
