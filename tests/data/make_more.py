"""Writes the town and its W from `make.py` in further formats, and a few small files with one oddity each.

Needs geopandas, odfpy, openpyxl, polars, pyarrow, pyogrio and xlwt.
"""

from pathlib import Path

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import polars
import pyogrio
import shapely
import xlwt
from odf import opendocument
from odf import table as sheets

HERE = Path(__file__).parent

table = pd.read_csv(HERE / "town.csv", parse_dates=["month"])
shaped = geopandas.GeoDataFrame(table, geometry=geopandas.read_file(HERE / "town.gpkg").force_2d())
shaped.astype({"zone": "category"}).to_feather(HERE / "town.feather")
shaped.to_parquet(HERE / "town-geo.parquet")
table.to_parquet(HERE / "town-brotli.parquet", compression="brotli")
polars.read_csv(HERE / "town.csv", try_parse_dates=True).write_ipc(HERE / "town-polars.feather", compression="zstd")
old_book = xlwt.Workbook()
old_sheet = old_book.add_sheet("Panel")
for row, cells in enumerate([list(table), *table.astype({"month": str}).astype(object).fillna("").to_numpy().tolist()]):
    for column, cell in enumerate(cells):
        old_sheet.write(row, column, cell)
old_book.save(HERE / "town.xls")

# One cell in the last row of the sheet, far to the right.
book = openpyxl.load_workbook(HERE / "town.xlsx")
book["Panel"].cell(1_048_576, 80, "x")
book.save(HERE / "town-stray.xlsx")
document = opendocument.load(HERE / "town.ods")
panel = document.spreadsheet.getElementsByType(sheets.Table)[0]
gap = sheets.TableRow(numberrowsrepeated=1_000_000)
gap.addElement(sheets.TableCell())
stray = sheets.TableRow()
stray.addElement(sheets.TableCell(numbercolumnsrepeated=79))
stray.addElement(sheets.TableCell(valuetype="float", value=1))
panel.addElement(gap)
panel.addElement(stray)
document.save(HERE / "town-stray.ods")

dense = np.loadtxt(HERE / "directed.csv", delimiter=",")
ids = np.arange(1, len(dense) + 1)
np.save(HERE / "directed.npy", np.asfortranarray(dense.astype("f4")))
np.savez_compressed(HERE / "directed-dense.npz", dense)
pd.DataFrame(dense, columns=[f"w{unit}" for unit in ids]).astype("i1").to_stata(
    HERE / "directed.dta", write_index=False
)
# The units are in reverse, so only the ids can put them right.
turned = pd.DataFrame(dense[::-1, ::-1], columns=[f"m{unit}" for unit in ids], index=pd.Index(ids[::-1], name="id"))
turned.astype("i1").to_stata(HERE / "directed-id.dta", version=118)
shuffled = np.random.default_rng(1).permutation(ids)
pd.DataFrame(dense, columns=ids.astype(str), index=ids).loc[shuffled].to_parquet(HERE / "directed-index.parquet")
starts, ends = dense.nonzero()
links = pd.DataFrame({"focal": starts + 1, "neighbor": ends + 1, "weight": dense[starts, ends]})
links.set_index(["focal", "neighbor"]).to_parquet(HERE / "directed-links.parquet")
links.set_axis(["a", "b", "flow"], axis=1).assign(flow=links["weight"] * 1.125).to_excel(HERE / "directed-links.xlsx")
arcgis = links.set_axis(["TOWN_NO", "NID", "WEIGHT"], axis=1).assign(Field1=0)[["Field1", "TOWN_NO", "NID", "WEIGHT"]]
pyogrio.write_dataframe(arcgis, HERE / "directed-links.dbf")
(HERE / "directed-links.cpg").unlink()

# At 60 degrees north a degree of longitude is half as long: the first place is nearest the second on the globe, and
# nearest the third in the plane.
places = [shapely.MultiPoint([place]) for place in [(10, 60), (11.5, 60), (10, 61)]]
north = geopandas.GeoDataFrame({"id": [1, 2, 3], "country": ["NA", "ZA", "NA"]}, geometry=places, crs=4326)
(HERE / "north.gpkg").unlink(missing_ok=True)
north.to_file(HERE / "north.gpkg", SPATIAL_INDEX="NO")
pyogrio.write_dataframe(pd.DataFrame({"styleName": ["red"]}), HERE / "north.gpkg", layer="layer_styles")
for extension in ["shp", "geojson"]:
    north.to_file(HERE / f"north.{extension}")
north.to_parquet(HERE / "north.parquet")

# Stata 13 has long strings and no Unicode.
names = pd.DataFrame({"name": ["Genève", "Zürich", "Bern"], "remark": ["", "x", ""]})
names.to_stata(HERE / "names-117.dta", write_index=False, version=117, convert_strl=["name", "remark"])
