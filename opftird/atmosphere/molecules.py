"""What HAPI knows of each molecule (Kochanov et al. 2016). Only calibration and the library commands need it."""

import contextlib
import functools
import io
import warnings
from typing import Any

from opftird.errors import CalibrationError


@functools.cache
def _hapi() -> Any:
    # HAPI prints a banner, and changes the process's warning filters, when it is imported.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import hapi
    return hapi


def _entry(molecule: int, isotopologue: int, key: str) -> Any:
    return _hapi().ISO[molecule, isotopologue][_hapi().ISO_INDEX[key]]


def molecule_names() -> dict[int, str]:
    """The formula of each molecule, by its number in HITRAN."""
    return {molecule: _entry(molecule, isotopologue, "mol_name") for molecule, isotopologue in _hapi().ISO}


def isotopologue_ids(molecule: int) -> dict[int, int]:
    """HITRAN's global id of each isotopologue, by its number within the molecule."""
    return {number: _entry(molecule, number, "id") for owner, number in _hapi().ISO if owner == molecule}


def mass_amu(molecule: int, isotopologue: int) -> float:
    return float(_entry(molecule, isotopologue, "mass"))


@functools.lru_cache(maxsize=4096)
def partition_sum(molecule: int, isotopologue: int, temperature_k: float) -> float:
    try:
        return float(_hapi().partitionSum(molecule, isotopologue, temperature_k))
    except Exception as error:  # HAPI raises nothing more specific.
        raise CalibrationError(
            f"hitran-api has no partition sum for isotopologue {isotopologue} of molecule {molecule} at "
            f"{temperature_k:.0f} K. Update that package, or take those lines out of the library."
        ) from error
