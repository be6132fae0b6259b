"""What fits and analyses share."""

from __future__ import annotations

import html
import json
import os
import warnings
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ._errors import GeolagWarning

if TYPE_CHECKING:
    import pandas as pd

Plot: TypeAlias = bool | str | os.PathLike[str]


class Result(ABC):
    """A result that has the JSON of the command line."""

    figure: str | None = None
    """The SVG that `plot=True` or `plot="FILE.svg"` asked for."""

    @abstractmethod
    def render(self, format: str = "text") -> str:
        """The result as text, json, csv, markdown, latex or html."""

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the command line, as a new dictionary."""
        result: dict[str, Any] = json.loads(self.render("json"))
        return result

    def _field(self, name: str) -> Any:
        return self.to_dict()[name]

    @property
    def notes(self) -> list[str]:
        """What was assumed or done to the input."""
        return list(self._field("notes"))

    @property
    def warnings(self) -> list[str]:
        """What may make the result unreliable."""
        return list(self._field("warnings"))

    @property
    def coefficients(self) -> pd.DataFrame:
        """estimate, std_error, z and p, by name."""
        return frame(self._field("coefficients"), ["name"], ["estimate", "std_error", "z", "p"])

    @property
    def tests(self) -> pd.DataFrame:
        """statistic, df, df2 and p, by name."""
        return frame(self._field("tests"), ["name"], ["statistic", "df", "df2", "p"])

    def _deliver(self, plot: Plot, stacklevel: int) -> None:
        """Raises the warnings, and writes the figure if `plot` is a path."""
        for message in self.warnings:
            warnings.warn(message, GeolagWarning, stacklevel=stacklevel)
        if self.figure is not None and not isinstance(plot, bool):
            Path(plot).write_text(self.figure, encoding="utf-8")

    def _remarks(self) -> list[str]:
        return [f"note: {note}" for note in self.notes] + [f"warning: {warning}" for warning in self.warnings]

    def __repr__(self) -> str:
        # The report has some of the notes already.
        report = self.render()
        remarks = [line for line in self._remarks() if line.removeprefix("note: ") not in report]
        return report + "".join(f"{line}\n" for line in remarks)

    def _repr_html_(self) -> str:
        remarks = "".join(f"<p>{html.escape(line)}</p>\n" for line in self._remarks())
        return self.render("html") + remarks + (self.figure or "")


def frame(rows: list[dict[str, Any]], keys: list[str], values: list[str]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, columns=keys + values).set_index(keys).astype(float)
