"""Writes the test files in this folder with the programs that users have. All data are simulated.

Needs geopandas, libpysal, odfpy, openpyxl, pyarrow and scipy.
"""

from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
import shapely

HERE = Path(__file__).parent
UNITS = 20
rng = np.random.default_rng(1)

# Voronoi cells of a jittered lattice; its two plain rows give corners where four cells meet.
points = np.array([[at % 5, at // 5] for at in range(UNITS)], dtype=float)
points[15:] += rng.uniform(-0.3, 0.3, (5, 2))
cells = shapely.voronoi_polygons(shapely.MultiPoint(points), ordered=True).geoms
polygons = [shapely.set_precision(cell.intersection(shapely.box(-0.5, -0.5, 4.5, 3.5)), 1e-6) for cell in cells]
# One unit has a lake, and one an exclave.
polygons[6] = polygons[6].difference(shapely.box(1.1, 1.1, 1.3, 1.3))
polygons[0] = shapely.MultiPolygon([polygons[0], shapely.box(1.1, 1.1, 1.3, 1.3)])
frame = geopandas.GeoDataFrame({"id": np.arange(1, UNITS + 1)}, geometry=polygons, crs=3857)
for name, kind in [("queen", libpysal.weights.Queen), ("rook", libpysal.weights.Rook)]:
    contiguity = kind.from_dataframe(frame, ids="id")
    for extension in ["gal", "swm"] if name == "queen" else ["gal"]:
        file = libpysal.io.open(str(HERE / f"{name}.{extension}"), "w")
        file.write(contiguity)
        file.close()

table = pd.DataFrame(
    {
        "id": np.tile(frame["id"], 3),
        "month": pd.to_datetime(np.repeat(["2019-12-01", "2020-01-01", "2020-02-01"], UNITS)),
        "y": rng.standard_normal(3 * UNITS).round(6) + 1000,
        "x": rng.standard_normal(3 * UNITS).round(3),
        "zone": rng.choice(["île", "côte", "plaine"], 3 * UNITS),
        "unused": np.where(rng.random(3 * UNITS) < 0.2, np.nan, 1.0),
        "cx": np.tile(frame.centroid.x, 3).round(9),
        "cy": np.tile(frame.centroid.y, 3).round(9),
    }
)
table.to_csv(HERE / "town.csv", index=False)
for extension, engine in [("xlsx", "openpyxl"), ("ods", "odf")]:
    with pd.ExcelWriter(HERE / f"town.{extension}", engine=engine) as book:
        pd.DataFrame([["A simulated town"]]).to_excel(book, sheet_name="Panel", header=False, index=False)
        table.to_excel(book, sheet_name="Panel", startrow=2, index=False)
        pd.DataFrame(contiguity.full()[0]).to_excel(book, sheet_name="Rook", header=False, index=False)
table.to_stata(HERE / "town.dta", write_index=False, version=118, convert_dates={"month": "td"}, convert_strl=["zone"])
table.to_stata(HERE / "town-114.dta", write_index=False, version=114, convert_dates={"month": "tm"})
table.astype({"month": "datetime64[ns]"}).to_parquet(HERE / "town.parquet")
table.assign(month=table["month"].dt.date).to_parquet(HERE / "town-zstd.parquet", compression="zstd")
shaped = geopandas.GeoDataFrame(table.assign(month=table["month"].astype(str)), geometry=polygons * 3, crs=3857)
for extension in ["geojson", "shp"]:
    shaped.to_file(HERE / f"town.{extension}")
(HERE / "town.gpkg").unlink(missing_ok=True)
shaped.set_geometry(shaped.force_3d()).to_file(HERE / "town.gpkg", SPATIAL_INDEX="NO")
for extension in ["prj", "shx"]:
    (HERE / f"town.{extension}").unlink()

# Unequal weights that differ by direction, so that a transposed reading shows.
dense = contiguity.full()[0] * rng.integers(1, 9, (UNITS, UNITS))
np.savetxt(HERE / "directed.csv", dense, fmt="%d", delimiter=",")
sparse = scipy.sparse.csr_array(dense)
layouts = {"csr": sparse, "csc": sparse.tocsc(), "coo": sparse.tocoo().astype("i2"), "dia": sparse.todia()}
for name, matrix in (layouts | {"bsr": sparse.tobsr((2, 4))}).items():
    scipy.sparse.save_npz(HERE / f"directed-{name}.npz", matrix, compressed=name != "csc")
scipy.io.savemat(HERE / "directed-sparse.mat", {"W": sparse, "note": "text"}, do_compression=True)
scipy.io.savemat(HERE / "directed-dense.mat", {"W": dense.astype("u1"), "links": sparse > 0})
scipy.io.mmwrite(HERE / "directed.mtx", sparse)
scipy.io.mmwrite(HERE / "directed-array.mtx", dense)
scipy.io.mmwrite(HERE / "rook-array.mtx", contiguity.full()[0], symmetry="symmetric")
scipy.io.mmwrite(HERE / "rook-pattern.mtx", contiguity.sparse, field="pattern", symmetry="symmetric")
