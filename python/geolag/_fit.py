"""Whole fits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from . import _core, _inputs
from ._matching import match_by_index
from ._result import Plot, Result, frame

if TYPE_CHECKING:
    import pandas as pd

_SERIES = ("observed", "fitted", "residual", "unit_effect", "time_effect")


class Fit(Result):
    """A fitted model. It prints as a table, and its data frames need pandas."""

    def __init__(self, core: _core.Fit, series: list[bytes] | None = None, index: Any = None) -> None:
        self._core = core
        self._index = index
        self._series = series
        self.figure = core.figure()

    @staticmethod
    def from_json(text: str) -> Fit:
        """Reads what `render("json")` or `geolag fit --format json` wrote. It has no values by row."""
        return Fit(_core.Fit(text))

    def render(self, format: str = "text") -> str:
        """The fit as text, json, csv, markdown, latex or html."""
        return self._core.render(format)

    @property
    def impacts(self) -> pd.DataFrame:
        """estimate and std_error, by variable, horizon and kind. On a path the horizon is a number of periods."""
        return self._impacts(["estimate", "std_error"])

    @property
    def intervals(self) -> pd.DataFrame:
        """low and high of each of the `impacts`, at the fit's `level`."""
        return self._impacts(["low", "high"])

    def _impacts(self, columns: list[str]) -> pd.DataFrame:
        result = self.to_dict()
        rows = [
            {"variable": row["variable"], "horizon": row.get("period", row["horizon"]), "kind": kind, **row[kind]}
            for row in result["impacts"] + result.get("impact_path", [])
            for kind in ("direct", "indirect", "total")
        ]
        return frame(rows, ["variable", "horizon", "kind"], columns)

    @property
    def variances(self) -> pd.DataFrame:
        """estimate and std_error, by name, in a model that has several variances."""
        return frame(self.to_dict().get("variances", []), ["name"], ["estimate", "std_error"])

    @property
    def posterior(self) -> pd.DataFrame:
        """lower, upper, r_hat and ess, by name, under estimator="bayes"."""
        rows = self.to_dict().get("posterior", {}).get("parameters", [])
        return frame(rows, ["name"], ["lower", "upper", "r_hat", "ess"])

    @property
    def observations(self) -> pd.DataFrame:
        """observed, fitted, residual, unit_effect and time_effect for each row of the data; NaN where there is none.

        It has the index of the data. With several formulas, the equation is a further level before that.
        """
        import pandas as pd

        values = pd.DataFrame({name: self._values(name) for name in _SERIES})
        if self._index is None:
            return values
        if len(values) == len(self._index):
            return values.set_axis(self._index)
        names = [equation["name"] for equation in self.to_dict()["equations"]]
        rows = len(self._index)
        parts = [values.iloc[at * rows : (at + 1) * rows].set_axis(self._index) for at in range(len(names))]
        return pd.concat(parts, keys=names, names=["equation"])

    @property
    def fittedvalues(self) -> pd.Series[float]:
        """`fitted` with the index of the data."""
        return self.observations["fitted"]

    @property
    def resid(self) -> pd.Series[float]:
        """`residuals` with the index of the data."""
        return self.observations["residual"]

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
        return {"json": self.render("json"), "series": self._all_series(), "figure": self.figure, "index": self._index}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._core, self._series = _core.Fit(state["json"]), state["series"]
        self.figure = state.get("figure")
        self._index = state.get("index")


def fit(
    data: Any,
    formula: str,
    weights: Any = None,
    *,
    error_weights: Any = None,
    durbin_weights: Any = None,
    plot: Plot = False,
    **options: Any,
) -> Fit:
    """Estimates a model.

    `data` is a pandas, GeoPandas or polars frame, a dict of arrays, or a path. `weights` is a libpysal W or Graph, a
    SciPy or NumPy matrix, a path, a rule such as "knn:6", or a Spectrum; a list of two makes a second-order model,
    and a longer one has a W for each period.
    `error_weights` is another W for lambda, and `durbin_weights` one for W X.
    The options are those of `geolag fit`, with _ for -: id="FIPS", time="year", model="sdm", fixed="both", tests=True.
    `plot` is True, or a path for the SVG.
    """
    return _run(data, [weights, error_weights, durbin_weights], plot, {**options, "formula": formula})


def sur(
    data: Any,
    formulas: str | Sequence[str],
    weights: Any = None,
    *,
    durbin_weights: Any = None,
    plot: Plot = False,
    **options: Any,
) -> Fit:
    """A spatial SUR: an equation for each formula or, with one formula and `time`, for each period."""
    return _run(data, [weights, None, durbin_weights], plot, {**options, "equations": formulas})


def probabilities(fits: Iterable[Fit]) -> list[float]:
    """The posterior probability of each of some fits with estimator="bayes", which may differ in model and W."""
    return _core.probabilities([each._core for each in fits])


def _run(data: Any, given: list[Any], plot: Plot, options: dict[str, Any]) -> Fit:
    match_by_index(data, given, options)
    first, errors, durbin = (None if source is None else _inputs.weights(source, options) for source in given)
    rules = [*given, *given[0]] if isinstance(given[0], list | tuple) else given
    table = _inputs.table(data, options, rules, mapped=bool(plot))
    index = data.index if hasattr(getattr(data, "index", None), "nlevels") else None
    result = Fit(_core.fit(table, first, errors, durbin, _inputs.options_json(options), bool(plot)), index=index)
    result._deliver(plot, stacklevel=4)
    return result
