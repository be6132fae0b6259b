"""Writes data/counties/simulated-panel.csv: a dynamic spatial Durbin panel, simulated on the real county map."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

FOLDER = Path(__file__).parent.parent / "data" / "counties"
RHO, TAU, ETA, THETA = 0.3, 0.5, -0.1, 0.4

lines = (FOLDER / "queen.gal").read_text().splitlines()[1:]
ids = [line.split()[0] for line in lines[::2]]
place = {name: at for at, name in enumerate(ids)}
neighbours = [line.split() for line in lines[1::2]]
links = [(1 / len(names), row, place[name]) for row, names in enumerate(neighbours) for name in names]
weights, rows, columns = zip(*links, strict=True)
w = sp.csc_array((weights, (rows, columns)), shape=(len(ids), len(ids)))
solve = splu(sp.eye_array(len(ids), format="csc") - RHO * w).solve

rng = np.random.default_rng(1)
effects, y = rng.standard_normal(len(ids)), np.zeros(len(ids))
with (FOLDER / "simulated-panel.csv").open("w") as out:
    out.write("FIPS,year,y,x1,x2\n")
    for year in range(1980, 2016):
        x1, x2, errors = rng.standard_normal((3, len(ids)))
        x2 += 0.5 * effects
        y = solve(TAU * y + w @ (ETA * y + THETA * x1) + x1 - 0.5 * x2 + effects + rng.standard_normal() + errors)
        if year >= 2010:
            out.writelines(f"{name},{year},{y[at]:.3f},{x1[at]:.3f},{x2[at]:.3f}\n" for at, name in enumerate(ids))
