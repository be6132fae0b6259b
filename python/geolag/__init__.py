"""Spatial econometric models on large maps, on the CPU and the GPU.

fit = geolag.fit(data, "y ~ x1 + x2", weights, id="FIPS", model="sdm")
core = geolag.Spectrum(weights)
core.logdet(0.5)
"""

from ._analysis import Analysis, moran, unitroot, var
from ._core import VERSION as __version__
from ._errors import DeviceError, EstimationError, GeolagError, GeolagWarning, InputError, UsageError
from ._fit import Fit, fit, probabilities, sur
from ._simulate import Simulated, Study, montecarlo, simulate
from ._spectrum import Multipliers, Spectrum

__all__ = [
    "Analysis",
    "DeviceError",
    "EstimationError",
    "Fit",
    "GeolagError",
    "GeolagWarning",
    "InputError",
    "Multipliers",
    "Simulated",
    "Spectrum",
    "Study",
    "UsageError",
    "__version__",
    "fit",
    "montecarlo",
    "moran",
    "probabilities",
    "simulate",
    "sur",
    "unitroot",
    "var",
]
