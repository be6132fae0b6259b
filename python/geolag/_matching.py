"""Whether the rows of a pandas frame are still in the order of weights that were built from it.

Sorting a frame moves its index with its rows, so the index shows what the positions no longer do.
"""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._errors import GeolagWarning, InputError
from ._inputs import index_name, unit_ids


def _in_memory(source: Any) -> Iterator[Any]:
    """The graphs and matrices among some weights. Files and rules are matched by the core."""
    if isinstance(source, list | tuple):
        for each in source:
            yield from _in_memory(each)
    elif hasattr(source, "n_units") and hasattr(source, "_inputs"):
        yield from _in_memory(source._inputs[0])
    elif source is not None and not isinstance(source, str | os.PathLike):
        yield source


def _follows_index(data: Any, column: str) -> bool:
    """Whether sorting by a column, as the core does for weights without ids, restores the order of the index."""
    if column in data.columns:
        return bool(data[column].sort_index().is_monotonic_increasing)
    return column == index_name(data.index.name)


def match_by_index(data: Any, sources: list[Any], options: dict[str, Any]) -> None:
    """Sets the option `id` to the index if that holds the ids of W. Refuses, or warns of, an order that is in doubt."""
    index = getattr(data, "index", None)
    if getattr(index, "nlevels", 0) != 1 or options.get("time") is not None or options.get("unit_order") is not None:
        return
    assert index is not None
    key = index_name(index.name)
    for source in _in_memory(sources):
        ids = unit_ids(source)
        if ids is not None and ids != list(range(len(ids))):
            if options.get("id") is None and ids != list(index) and set(ids) == set(index):
                if key in data.columns and list(data[key]) != list(index):
                    raise InputError(
                        f"the index of the data has the ids of W in another order, and a column is named {key} too; "
                        "rename that column, so that the rows can be matched by the index"
                    )
                options["id"] = key
            continue
        if index.dtype.kind not in "iu" or index.is_monotonic_increasing or not index.is_unique:
            continue
        if options.get("id") is not None and _follows_index(data, options["id"]):
            continue
        ways_out = (
            "If W was built before the frame was sorted, pass data.sort_index(); "
            "if after, pass data.reset_index(drop=True)"
        )
        if ids is not None and np.array_equal(np.sort(index), ids):
            raise InputError(f"the index of the data has the units of W in another order than their rows. {ways_out}")
        if index.name is None:
            message = f"the index of the data is out of order, and W has no ids to match its rows by. {ways_out}"
            warnings.warn(message, GeolagWarning, stacklevel=4)
