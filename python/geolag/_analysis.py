"""Moran's I, the unit root test and the spatial VAR."""

from __future__ import annotations

import io
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from . import _core, _inputs
from ._matching import match_by_index
from ._result import Plot, Result

if TYPE_CHECKING:
    import pandas as pd


class Analysis(Result):
    """What `moran`, `unitroot` and `var` return. It prints as a table, and its data frames need pandas."""

    def __init__(self, core: _core.Analysis) -> None:
        self._core = core
        self.figure = core.figure()

    def render(self, format: str = "text") -> str:
        """The result as text, json, csv, markdown, latex or html."""
        return self._core.render(format)

    def _field(self, name: str) -> Any:
        # The whole JSON can hold a path for each of a million units.
        return json.loads(self._core.summary())[name]

    @property
    def table(self) -> pd.DataFrame:
        """Every number, as in the CSV: Moran's I by period and unit, or responses and forecasts by `section`."""
        import pandas as pd

        text = self.render("csv")
        keys = {"unit": "str", "period": "str" if text.startswith("period") else "Int64"}
        return pd.read_csv(io.StringIO(text), dtype=keys, keep_default_na=False, na_values=[""])


def _run(command: str, data: Any, weights: Any, plot: Plot, options: dict[str, Any]) -> Analysis:
    match_by_index(data, [weights], options)
    source = _inputs.weights(weights, options) if weights is not None else None
    table = _inputs.table(data, options, [weights], mapped=bool(plot))
    result = Analysis(_core.analyse(command, table, source, _inputs.options_json(options), bool(plot)))
    result._deliver(plot, stacklevel=4)
    return result


def moran(data: Any, column: str, weights: Any, *, plot: Plot = False, **options: Any) -> Analysis:
    """Moran's I in each period. The arguments are as in `fit`, and the options those of `geolag moran`."""
    return _run("moran", data, weights, plot, {**options, "column": column})


def unitroot(data: Any, column: str, weights: Any = None, **options: Any) -> Analysis:
    """Im, Pesaran and Shin's test. The options are those of `geolag unitroot`: id, time, lags, trend."""
    return _run("unitroot", data, weights, False, {**options, "column": column})


def var(data: Any, variables: str | Sequence[str], weights: Any, *, plot: Plot = False, **options: Any) -> Analysis:
    """A spatial VAR. The options are those of `geolag var`: id, time, lags, approach, shock="gdp@OHIO" and so on."""
    return _run("var", data, weights, plot, {**options, "variables": variables})
