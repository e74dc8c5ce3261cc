"""The solutions and the checkpoint of format 2 in this folder. They are never written again.

`samples_2.py 2` wrote those without checksums, with commit aa66257 installed. `samples_2.py 2-sealed` wrote the
solutions that have them.
"""

import sys

from release_1 import HERE, MODEL, PROBLEM, QUIET, SHORT

import stochepi as se

if __name__ == "__main__":
    suffix = sys.argv[1]
    se.solve(PROBLEM, grid=17).save(HERE / f"feedback-{suffix}.nc")
    se.solve(se.Problem(QUIET, cost="I + 500*u**2", horizon=20)).save(HERE / f"plan-{suffix}.nc")
    if suffix == "2":
        se.simulate(MODEL, paths=64, sweep={"I": [5, 10]}, checkpoint=HERE / "sweep-2.npz", **SHORT)
