"""Inspecting a background before it is used (Shao et al. 2013)."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.library import Library
from opftird.calibration.history import BackgroundFinding
from opftird.errors import CalibrationError, Grade
from opftird.measurement import Measurement, Spectrum
from opftird.quantify.columns import Column, Region, absorption, fit_columns, found_optics
from opftird.quantify.fit.windows import regions_for
from opftird.record import Air
from opftird.site.qa_settings import QaSettings
from opftird.spectra.beam_checks import clipped_points, false_signal_percent, has_light, intensity

AIR_REGIONS = {"CO": (2060.0, 2245.0), "N2O": (2060.0, 2245.0), "CH4": (2900.0, 3110.0)}
NOISE_WAVENUMBER = 2500.0
"""Where the paper measures the noise, as nothing absorbs there."""

_EVER_CHANGING = ("H2O", "CO2")
_SIGMAS = 5
_COLUMN_ERROR = 0.15
"""What a fit with a nominal line shape, and clean air itself, may be off by."""


@dataclass(frozen=True, eq=False)
class BackgroundCriteria:
    """What a background is judged against."""

    limits: QaSettings
    site_path_m: float
    own_path_m: float
    clean_ppm: Mapping[str, float]
    regions: Mapping[str, Region | None]
    """The gases to look for beside CO, CH4 and N2O."""


def signal_findings(
    scans: Sequence[Measurement], beam: Spectrum, field: Spectrum | None, limits: QaSettings
) -> list[BackgroundFinding]:
    """Noise, non-linearity and clipping. `field` is a scan of the site's path."""
    noise, limit = absorbance_noise(beam), absorbance_noise(field) if field else None
    limit = 1.5 * limit if limit else limits.max_noise_absorbance
    noisy = "It is noisier than the scans of the path. Take it at the lowest gain with no screen, or average several."
    false_signal = false_signal_percent(beam)
    bent = "False signal is left below the detector's cutoff. Put a metal screen in the beam, or close the iris."
    clipped = sum(clipped_points(scan.y) for scan in scans if scan.kind == "interferogram")
    return [
        _graded("noise", noise, "absorbance", limit, "warning", noisy),
        _graded("nonlinearity", false_signal, "%", limits.max_nonlinearity_percent, "fault", bent),
        _graded("clipping", clipped, "points", 0, "fault", "The converter was saturated. Lower the gain."),
    ]


def absorbance_noise(beam: Spectrum) -> float | None:
    """What one beam adds to the noise of an absorbance (eq. 1): at 2500 cm⁻¹, or at its peak if that is dark."""
    if not beam.noise:
        return None
    level = intensity(beam, NOISE_WAVENUMBER) if has_light(beam, NOISE_WAVENUMBER) else np.percentile(beam.values, 99)
    return float(beam.noise / (np.log(10) * level)) if level else None


def _graded(
    check: str, value: float | None, unit: str, limit: float | None, grade: Grade, advice: str
) -> BackgroundFinding:
    if value is None:
        return BackgroundFinding(check, None, unit, limit, "ok", "This spectrum cannot show it.")
    over = limit is not None and value > limit
    return BackgroundFinding(check, value, unit, limit, grade if over else "ok", advice if over else "")


def air_name(library: Library, name: str) -> str:
    """`CH4` for `methane`, and so for each gas of ordinary air. Other names stay."""
    gas = library.find(name)
    return next((known for known in USUAL_PPM if gas is not None and library.find(known) is gas), name)


def gas_regions(library: Library, wanted: Mapping[str, Region | None], path_m: float) -> dict[str, Region]:
    """Where to look for each gas that the library holds: where the site measures it."""
    regions = {gas: region for gas, region in AIR_REGIONS.items() if library.find(gas)}
    for name, region in wanted.items():
        if air_name(library, name) not in (*regions, *_EVER_CHANGING):
            with suppress(CalibrationError):
                regions[air_name(library, name)] = region or regions_for(library, name, path_m)[0]
    return regions


def gas_columns(
    library: Library, beam: Spectrum, air: Air, regions: Mapping[str, Region], path_m: float
) -> dict[str, Column]:
    optics = found_optics(library, beam, air, path_m)
    fits = {}
    for region in set(regions.values()):
        # Other gases take part only where they are themselves sought: faint wings would only soak up the continuum.
        near = [gas for gas, (low, high) in regions.items() if low < region[1] and region[0] < high]
        fits[region] = fit_columns(beam, absorption(library, [*_EVER_CHANGING, *near], region, air), region, optics)
    return {gas: fits[region][gas] for gas, region in regions.items() if gas in fits[region]}


def gas_findings(library: Library, beam: Spectrum, air: Air, criteria: BackgroundCriteria) -> list[BackgroundFinding]:
    """CO from an engine, and the target gases, beyond what clean air holds on the background's own path."""
    regions = gas_regions(library, criteria.regions, criteria.site_path_m)
    columns = gas_columns(library, beam, air, regions, criteria.own_path_m)
    clean = USUAL_PPM | {air_name(library, name): ppm for name, ppm in criteria.clean_ppm.items()}
    path_m, findings = criteria.own_path_m, []
    # Clean air raises both gases alike, and a leak or an exhaust only one.
    gauges = [
        (columns[gas].ppm_m - 2 * columns[gas].sd_ppm_m) / USUAL_PPM[gas] for gas in ("CH4", "N2O") if gas in columns
    ]
    if len(gauges) == 2 and min(gauges) > 1.25 * path_m:
        advice = "It holds more air than its path should. Set spectrum.background_path_m or spectrum.background_kind."
        grade: Grade = "fault" if min(gauges) > criteria.site_path_m / 4 else "warning"
        findings.append(_graded("path", min(gauges), "m", 2 * path_m, grade, advice))
        path_m = min(gauges) * (1 + _COLUMN_ERROR)
    findings += [_gas_finding(gas, column, clean.get(gas, 0), path_m, criteria) for gas, column in columns.items()]
    sought = dict.fromkeys(air_name(library, name) for name in ("CO", *criteria.regions))
    unseen = [gas for gas in sought if gas not in (*columns, *_EVER_CHANGING)]
    if unseen:
        detail = f"It was not searched for {', '.join(unseen)}: the library or the spectrum lacks the band."
        findings.append(BackgroundFinding("gases", None, "", None, "warning", detail))
    return findings


def _gas_finding(
    gas: str, column: Column, clean_ppm: float, path_m: float, criteria: BackgroundCriteria
) -> BackgroundFinding:
    limits, expected = criteria.limits, clean_ppm * path_m
    allowed = max(limits.max_background_bias_percent / 100 * clean_ppm, limits.max_background_bias_ppm)
    # Clean air's CO varies twofold with the place and the season.
    natural = expected * (1 if gas == "CO" else _COLUMN_ERROR)
    limit = expected + max(allowed * criteria.site_path_m, _SIGMAS * column.sd_ppm_m, natural)
    origin = "any generator or engine" if gas == "CO" else "its sources"
    advice = (
        f"It holds {column.ppm_m:.3g} ppm·m of {gas}, where clean air gives {expected:.2g}: as much as "
        f"{(column.ppm_m - expected) / criteria.site_path_m:.2g} ppm on the site's path. "
        f"Take a new one upwind of {origin}."
    )
    return _graded(gas, column.ppm_m, "ppm·m", limit, "fault", advice)
