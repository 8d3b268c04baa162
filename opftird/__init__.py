"""Open-path FT-IR gas monitoring. What this module exports is the Python API; all else is internal."""

import importlib
from typing import TYPE_CHECKING, Any

from opftird.errors import OpftirdError

if TYPE_CHECKING:
    from opftird.api import process, read, screen, transform
    from opftird.measurement import Measurement, Spectrum
    from opftird.record import GasValue, Record
    from opftird.screening.screen import Verdict
    from opftird.site.loader import load_site

__all__ = [
    "GasValue",
    "Measurement",
    "OpftirdError",
    "Record",
    "Spectrum",
    "Verdict",
    "load_site",
    "process",
    "read",
    "screen",
    "transform",
]

_HOMES = {"GasValue": "record", "load_site": "site.loader"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, since every command imports this package and `status` has no time for numpy.
    if name not in __all__:
        raise AttributeError(f"module 'opftird' has no attribute {name!r}")
    return getattr(importlib.import_module(f"opftird.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
