"""Whole fits."""

from __future__ import annotations

import json
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from . import _core, _inputs
from ._errors import GeolagWarning
from ._spectrum import Spectrum

if TYPE_CHECKING:
    import pandas as pd

_SERIES = ("observed", "fitted", "residual", "unit_effect", "time_effect")


class Fit:
    """A fitted model. It prints as a table, and its data frames need pandas."""

    def __init__(self, core: _core.Fit, series: list[bytes] | None = None) -> None:
        self._core = core
        self._series = series

    @staticmethod
    def from_json(text: str) -> Fit:
        """Reads what `render("json")` or `geolag fit --format json` wrote. It has no values by row."""
        return Fit(_core.Fit(text))

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the command line, as a new dictionary."""
        result: dict[str, Any] = json.loads(self.render("json"))
        return result

    def render(self, format: str = "text") -> str:
        """The fit as text, json, csv, markdown, latex or html."""
        return self._core.render(format)

    @property
    def notes(self) -> list[str]:
        """What was assumed or done to the input."""
        return list(self.to_dict()["notes"])

    @property
    def warnings(self) -> list[str]:
        """What may make the result unreliable."""
        return list(self.to_dict()["warnings"])

    @property
    def coefficients(self) -> pd.DataFrame:
        """estimate, std_error, z and p, by name."""
        return _frame(self.to_dict()["coefficients"], ["name"], ["estimate", "std_error", "z", "p"])

    @property
    def impacts(self) -> pd.DataFrame:
        """estimate and std_error, by variable, horizon and kind. On a path the horizon is a number of periods."""
        result = self.to_dict()
        rows = [
            {"variable": row["variable"], "horizon": row.get("period", row["horizon"]), "kind": kind, **row[kind]}
            for row in result["impacts"] + result.get("impact_path", [])
            for kind in ("direct", "indirect", "total")
        ]
        return _frame(rows, ["variable", "horizon", "kind"], ["estimate", "std_error"])

    @property
    def tests(self) -> pd.DataFrame:
        """statistic, df, df2 and p, by name."""
        return _frame(self.to_dict()["tests"], ["name"], ["statistic", "df", "df2", "p"])

    @property
    def observations(self) -> pd.DataFrame:
        """observed, fitted, residual, unit_effect and time_effect for each row of the data; NaN where there is none."""
        import pandas as pd

        return pd.DataFrame({name: self._values(name) for name in _SERIES})

    @property
    def fitted(self) -> NDArray[np.float64]:
        """The fitted value of each row of the data; NaN for a row that was not used."""
        return self._values("fitted")

    @property
    def residuals(self) -> NDArray[np.float64]:
        """The residual of each row of the data; NaN for a row that was not used."""
        return self._values("residual")

    def _all_series(self) -> list[bytes]:
        if self._series is None:
            self._series = self._core.series()
        return self._series

    def _values(self, name: str) -> NDArray[np.float64]:
        return np.frombuffer(self._all_series()[_SERIES.index(name)], dtype=np.float64).copy()

    def __getstate__(self) -> dict[str, Any]:
        return {"json": self.render("json"), "series": self._all_series()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._core, self._series = _core.Fit(state["json"]), state["series"]

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return self.render("html")


def _frame(rows: list[dict[str, Any]], keys: list[str], values: list[str]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, columns=keys + values).set_index(keys).astype(float)


def fit(data: Any, formula: str, weights: Any = None, *, error_weights: Any = None, **options: Any) -> Fit:
    """Estimates a model.

    `data` is a pandas, GeoPandas or polars frame, a dict of arrays, or a path. `weights` is a libpysal W or Graph, a
    SciPy or NumPy matrix, a path, a rule such as "knn:6", or a Spectrum. The options are those of `geolag fit`, with
    _ for -: id="FIPS", time="year", model="sdm", fixed="both", tests=True.
    """
    if isinstance(weights, Spectrum):
        options = {"normalize": weights.normalize, **options}
    options["formula"] = formula
    given = [weights, error_weights]
    first, second = (
        None if source is None else source._core.weights() if isinstance(source, Spectrum) else _inputs.weights(source)
        for source in given
    )
    result = Fit(_core.fit(_inputs.table(data, options, given), first, second, _inputs.options_json(options)))
    for message in result.warnings:
        warnings.warn(message, GeolagWarning, stacklevel=2)
    return result
