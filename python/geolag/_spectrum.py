"""The numerical core, for a likelihood or a sampler of one's own."""

import json
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from . import _core, _inputs
from ._errors import GeolagWarning

Array = NDArray[np.float64]
Numbers = float | Sequence[float] | NDArray[Any]


class Multipliers(NamedTuple):
    """The impacts of a variable are beta times the first two, plus theta times the last two."""

    direct: float | Array
    total: float | Array
    lag_direct: float | Array
    lag_total: float | Array


def _each(work: Callable[[list[float]], list[float]], rho: Numbers, count: int) -> list[Any]:
    """`count` results, each a number or an array in the shape of `rho`."""
    if isinstance(rho, float | int):
        return work([rho])
    points = np.asarray(rho, dtype=np.float64)
    return list(np.moveaxis(np.reshape(work(points.ravel().tolist()), (*points.shape, count)), -1, 0))


class Spectrum:
    """A prepared W. It can also be the weights of many fits, which then share its work.

    `weights` is as in `fit`; a rule needs `data`, and takes `id`, `coords`, `lonlat`, `planar`, `snap` and `power`.
    `distances` is a rule that turns a matrix of distances into weights. `mass` and `mass_share` need `data`.
    The options are `normalize` ("row"), `tolerance` (1e-6: the error in a log-determinant is at most that times N),
    `logdet`, `backend`, `adapter`, `seed` and `threads`. For |rho| <= 0.95 of a normalized W an answer costs
    microseconds; beyond, it is as accurate and may be slower. A pickle holds the inputs, and is prepared again when
    loaded.
    """

    def __init__(self, weights: Any, *, data: Any = None, **options: Any) -> None:
        self._inputs = (weights, data, options)
        table = None if data is None else _inputs.table(data, options, [weights])
        source = _inputs.weights(weights, dict(options))
        self._core: _core.Spectrum = _core.Spectrum(source, table, _inputs.options_json(options))
        self.normalize: str = json.loads(self._core.options())["normalize"]
        self.n_units: int = self._core.units()
        for message in self._core.warnings():
            warnings.warn(message, GeolagWarning, stacklevel=2)

    @property
    def range(self) -> tuple[float, float]:
        """The open interval of rho in which I - rho W is invertible."""
        low, high = self._core.range()
        return low, high

    @overload
    def logdet(self, rho: float) -> float: ...
    @overload
    def logdet(self, rho: Sequence[float] | NDArray[Any]) -> Array: ...
    def logdet(self, rho: Numbers) -> Any:
        """ln|I - rho W|, at a number or at each entry of an array."""
        return _each(self._core.logdets, rho, 1)[0]

    def traces(self, rho: Numbers) -> tuple[float | Array, float | Array]:
        """tr G and tr G^2, with G = W (I - rho W)^-1: minus the first two derivatives of the log-determinant."""
        first, second = _each(self._core.traces, rho, 2)
        return first, second

    def multipliers(self, rho: Numbers) -> Multipliers:
        """The mean diagonal and row sum of (I - rho W)^-1, and of that times W. Pass all draws at once."""
        return Multipliers(*_each(self._core.multipliers, rho, 4))

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepare_again, self._inputs

    def __repr__(self) -> str:
        return f"Spectrum({self.n_units} units, normalize={self.normalize!r})"


def _prepare_again(weights: Any, data: Any, options: dict[str, Any]) -> Spectrum:
    return Spectrum(weights, data=data, **options)
