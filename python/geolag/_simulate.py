"""Simulated data, and Monte Carlo studies."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _core, _inputs
from ._errors import GeolagWarning

if TYPE_CHECKING:
    import pandas as pd


class Simulated(NamedTuple):
    """Columns id, t in a panel, y, x1 and so on; and their map, which `fit` and `Spectrum` take as weights."""

    data: dict[str, NDArray[Any]]
    weights: _core.Weights

    @property
    def second_weights(self) -> _core.Weights:
        """The neighbours' neighbours: the W of rho2 and lambda2, unless a file gave another."""
        return self.weights.second_order()


def simulate(*, seed: int = 1, replication: int = 1, **options: Any) -> Simulated:
    """Draws data from a model. The options are those of `geolag simulate`, with _ for -."""
    ids, columns, weights = _core.simulate(_inputs.options_json(options), seed, replication)
    data: dict[str, NDArray[Any]] = {"id": np.array(ids)}
    data.update((name, np.frombuffer(values, dtype=np.float64).copy()) for name, values in columns)
    return Simulated(data, weights)


class Study:
    """The results of a Monte Carlo study. It prints as a table, and pickles."""

    def __init__(self, text: str) -> None:
        """Reads what `render("json")` or `geolag montecarlo --format json` wrote."""
        self._json = _core.merge_studies([text], "json")

    @staticmethod
    def merge(parts: Iterable[Study]) -> Study:
        """Runs of other ranges or cases of one design, as one."""
        return Study(_core.merge_studies([part._json for part in parts], "json"))

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the command line, as a new dictionary."""
        result: dict[str, Any] = json.loads(self._json)
        return result

    def render(self, format: str = "text") -> str:
        """The results as text, json, csv, markdown, latex or html."""
        return _core.merge_studies([self._json], format)

    @property
    def results(self) -> pd.DataFrame:
        """failed, truth, count, mean, bias, sd, rmse and coverage, by case, estimator and name."""
        import pandas as pd

        rows = [
            {key: record[key] for key in ("case", "estimator", "failed")} | quantity
            for record in self.to_dict()["results"]
            for quantity in record["quantities"] or [{"name": ""}]
        ]
        return pd.DataFrame(rows).set_index(["case", "estimator", "name"])

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return self.render("html")


def montecarlo(design: str | os.PathLike[str], **options: Any) -> Study:
    """Runs the design in a TOML file. The options are range="1:500", case="NAME" and threads."""
    text, messages = _core.montecarlo(design, _inputs.options_json(options))
    for message in messages:
        warnings.warn(message, GeolagWarning, stacklevel=2)
    return Study(text)
