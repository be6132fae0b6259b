"""Exceptions and warnings. Their messages spell options as the command line does: --missing drop is missing="drop"."""


class GeolagError(Exception):
    """Any refusal or failure."""


class UsageError(GeolagError, ValueError):
    """The options contradict each other or cannot be read."""


class InputError(GeolagError, ValueError):
    """A file, a table or a weights matrix is at fault."""


class EstimationError(GeolagError, RuntimeError):
    """The model cannot be estimated on these data."""


class DeviceError(GeolagError, RuntimeError):
    """A GPU is missing or has failed."""


class GeolagWarning(UserWarning):
    """Something may make a result unreliable."""
