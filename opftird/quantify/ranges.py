"""Where a gas is measured, and up to what amount, where the settings do not say."""

from collections.abc import Mapping

import numpy as np

from opftird.atmosphere.air import USUAL_PPM, survey_grid, usual_depth_per_ppm_m
from opftird.atmosphere.gases import reaches
from opftird.atmosphere.library import Library
from opftird.errors import CalibrationError
from opftird.quantify.fit.windows import regions_for
from opftird.quantify.linear.examples import WATER
from opftird.quantify.settings import GasSettings

Regions = tuple[tuple[float, float], ...]

HEADROOM = {"CO2": 1.7, "CH4": 4.0, "N2O": 1.4, "CO": 8.0, "O3": 3.0}
"""How far over their usual amounts the gases of ordinary air are varied, where they are not measured."""

_WIDER: Mapping[str, Regions] = {"NH3": ((900.0, 1130.0),)}
"""Quieter than the default regions, but open to more gases. Validation decides."""
_DEFAULT_PEAK_DEPTH = 0.35
_NARROWEST_FIT_WAVENUMBER = 40.0


def candidate_regions(library: Library, name: str, settings: GasSettings, path_length_m: float) -> tuple[Regions, ...]:
    """The regions to try for a gas, the usual ones first."""
    gas = library.gas(name)
    for low, high in settings.regions or ():
        if not reaches(gas, low, high):
            held = ", ".join(f"{first:.0f}–{last:.0f}" for first, last in gas.ranges)
            raise CalibrationError(
                f"gases.{name}.regions: {gas.source} has nothing from {low:g} to {high:g} cm⁻¹. It covers {held}. "
                "Choose a region there, or get more data for the library."
            )
    if settings.regions:
        return (settings.regions,)
    usual = tuple(regions_for(library, name, path_length_m))
    return (usual, _WIDER[gas.name]) if settings.method is None and gas.name in _WIDER else (usual,)


def regions_to_fit(settings: GasSettings, candidates: tuple[Regions, ...]) -> Regions | None:
    """The fit learns the lines wherever a regression may use them. It needs more room than one narrow peak."""
    if settings.method == "fit":
        return settings.regions
    margins = [max(_NARROWEST_FIT_WAVENUMBER - (high - low), 0) / 2 for low, high in candidates[-1]]
    return tuple((low - margin, high + margin) for (low, high), margin in zip(candidates[-1], margins, strict=True))


def noticeable_ppm(library: Library, gas: str, regions: Regions, path_length_m: float) -> float:
    """The amount at which the gas's strongest wavenumber absorbs about 0.15, within reason for the air's own gases."""
    if gas == WATER:
        return 40_000.0
    peak = 0.0
    for region in regions:
        grid = survey_grid(*region)
        width = min(round(1 / grid.step_wavenumber), grid.points)
        depths = np.convolve(usual_depth_per_ppm_m(library.gas(gas), grid), np.ones(width) / width, "valid")
        peak = max(peak, float(depths.max()) * path_length_m)
    ppm = min(_DEFAULT_PEAK_DEPTH / max(peak, 1e-12), 1e4)
    if gas in HEADROOM:
        ppm = float(np.clip(ppm / USUAL_PPM[gas], HEADROOM[gas], 2 * HEADROOM[gas])) * USUAL_PPM[gas]
    return float(f"{ppm:.2g}")
