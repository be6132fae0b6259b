"""Data frames, matrices and options as the core takes them. No other package is imported to recognize its types."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _core
from ._errors import InputError, UsageError


def options_json(options: Mapping[str, object]) -> str:
    def plain(value: object) -> object:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        raise TypeError(f"{type(value).__name__} is not a number, a string or a list")

    try:
        return json.dumps(options, default=plain, allow_nan=False)
    except (TypeError, ValueError) as cause:
        raise UsageError(f"an option cannot be read: {cause}") from None


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    # A missing value of NumPy, pandas or polars; a string is never one.
    return "" if not isinstance(value, str) and text in ("None", "nan", "NaT", "<NA>", "--") else text


def _column(name: str, values: Any, used: bool) -> NDArray[np.float64] | list[str]:
    array = values if isinstance(values, np.ndarray) else np.asarray(values)
    if array.ndim != 1:
        if not used:
            return np.full(len(values) if array.ndim else 0, np.nan)
        raise InputError(f"column {name} has {array.ndim} dimensions, not 1")
    # Beyond 2^53, doubles cannot tell whole numbers apart, so such ids stay text.
    long_ids = array.dtype.kind in "iu" and np.abs(array).max(initial=0) >= 2**53
    if array.dtype.kind in "biuf" and not long_ids:
        return np.ascontiguousarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    if not used:
        return np.full(len(array), np.nan)
    if array.dtype.kind == "M":
        array = array.astype("datetime64[s]")
    elif array.dtype.kind in "US" and isinstance(values, list | tuple):
        array = np.array(values, dtype=object)
    return [_cell(value) for value in array]


def _categories(values: Any) -> list[str] | None:
    """The levels of a categorical column of pandas or polars, in their order. Without any, they are sorted."""
    dtype = getattr(values, "dtype", None)
    if type(dtype).__name__ == "Categorical":
        # The order in which polars met the levels means nothing.
        return []
    if type(dtype).__name__ in ("CategoricalDtype", "Enum"):
        return [_cell(level) for level in getattr(dtype, "categories", [])]
    return None


def index_name(name: object) -> str:
    """The column that a level of an index becomes."""
    return "index" if name is None else str(name)


def table(data: Any, options: Mapping[str, object], rules: list[object], mapped: bool = False) -> _core.Table:
    """A path, a pandas, GeoPandas or polars frame, or a mapping of names to arrays. A map needs its shapes."""
    if isinstance(data, str | os.PathLike):
        return _core.Table.at(data)
    if hasattr(data, "collect") and hasattr(data, "collect_schema"):
        data = data.collect()
    if hasattr(data, "get_columns"):
        columns = [(series.name, series) for series in data.get_columns()]
    elif hasattr(data, "items"):
        columns = [(str(name), values) for name, values in data.items()]
    else:
        raise UsageError(f"the data are a data frame, a dict of arrays or a path, not {type(data).__name__}")
    index, taken = getattr(data, "index", None), {name for name, _ in columns}
    # The levels of an index can be keys, and they show when rows are not in the order of W.
    for level, name in enumerate(getattr(index, "names", [])):
        name = index_name(name)
        if index is not None and name not in taken:
            columns.append((name, index.get_level_values(level)))
            taken.add(name)
    geometry, shapes = getattr(data, "active_geometry_name", None), None
    mapped = mapped or (options.get("se") == "conley" and not options.get("coords"))
    if geometry is not None and (mapped or any(isinstance(rule, str) and not os.path.isfile(rule) for rule in rules)):
        shapes = list(data.geometry.to_wkb())
    # Turning objects into text is slow, so only columns that the options mention, or that may hold ids, get that.
    mentioned, unkeyed = " ".join(map(str, options.values())).lower(), options.get("id") is None
    used = [name.lower() in mentioned or (unkeyed and name != geometry) for name, _ in columns]
    declared = {name: _categories(values) for (name, values), use in zip(columns, used, strict=True) if use}
    return _core.Table(
        [(name, _column(name, values, use)) for (name, values), use in zip(columns, used, strict=True)],
        shapes,
        shapes is not None and data.crs is not None and bool(data.crs.is_geographic),
        {name: levels for name, levels in declared.items() if levels is not None},
    )


def unit_ids(source: Any) -> list[Any] | None:
    """The ids of a libpysal W or Graph, in its order."""
    if not hasattr(source, "sparse"):
        return None
    return list(source.unique_ids if hasattr(source, "unique_ids") else source.id_order or []) or None


def weights(source: Any, options: dict[str, Any]) -> _core.Weights:
    """A path, a rule, a libpysal W or Graph, or a SciPy or NumPy matrix; or a list of them.

    A Spectrum gives its normalization to `options`, unless they have one. Under the option `distances`, a 0 that a
    matrix holds is a distance, and NaN or inf is no link.
    """
    if isinstance(core := getattr(source, "_core", None), _core.Spectrum):
        options.setdefault("normalize", source.normalize)
        return core.weights()
    if isinstance(source, _core.Weights):
        return source
    if isinstance(source, list | tuple) and source and not any(isinstance(each, list | tuple) for each in source):
        return _core.Weights.by_period([weights(each, options) for each in source])
    if isinstance(source, str | os.PathLike):
        return _core.Weights.named(os.fspath(source))
    ids = unit_ids(source)
    source = getattr(source, "sparse", source)
    if ids is not None and ids == list(range(len(ids))):
        # libpysal numbers units that it was given no ids for.
        ids = None
    if not hasattr(source, "tocsr") and not isinstance(source, np.ndarray):
        raise UsageError(f"weights are a path, a rule, a libpysal W or Graph, or a matrix, not {type(source).__name__}")
    if source.ndim != 2 or source.shape[0] != source.shape[1] or source.dtype.kind not in "biuf":
        raise InputError(f"the weights have shape {source.shape} and type {source.dtype}; W is square and real")
    are_distances = options.get("distances") is not None
    if isinstance(source, np.ndarray):
        rows, columns = np.nonzero(~np.ma.getmaskarray(source) if are_distances else source)
        starts, values = np.searchsorted(rows, np.arange(len(source) + 1)), np.asarray(source)[rows, columns]
    else:
        matrix = source.tocsr()
        if getattr(source, "format", None) == "bsr":
            # Blocks are padded with zeros, which are no distances.
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        starts, columns, values = matrix.indptr, matrix.indices, matrix.data
    return _core.Weights(
        starts.astype(np.uint32),
        columns.astype(np.uint32),
        np.ascontiguousarray(values, dtype=np.float64),
        None if ids is None else [_cell(name) for name in ids],
        are_distances,
    )
