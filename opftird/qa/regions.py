"""Choosing the wavenumbers in which to measure a gas (TO-16 8.3)."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.library import Library, open_library
from opftird.errors import UnusableError
from opftird.measurement import Floats, Spectrum
from opftird.qa.result import WAVENUMBER, ProcedureResult, Subplot, Trace
from opftird.qa.scans import load_scans, require, require_alike, require_path, require_single_beams
from opftird.quantify.columns import Region, absorption, nominal_optics
from opftird.record import Air
from opftird.site.settings import SiteSettings
from opftird.spectra.backgrounds import lit
from opftird.spectra.beam_checks import method_noise, own_spacing

OPAQUE = ((0.0, 720.0), (1330.0, 1950.0), (2250.0, 2390.0), (3450.0, 3980.0), (5100.0, 5550.0))
"""Where water and carbon dioxide take most of the light of an open path."""
CELL_ABSORBANCE = 0.05

_EDGE_FRACTION = 0.01
_GAP_WAVENUMBER = 15.0
_WIDEST_WAVENUMBER = 150.0
_LEAST_SIGNAL_TO_NOISE = 3
_MOST_INTERFERENCE = 5
_CANDIDATES = 5


@dataclass(frozen=True)
class CandidateRegion:
    from_wavenumber: float
    to_wavenumber: float
    absorbance_per_ppm_m: float
    expected_absorbance: float
    noise_absorbance: float | None
    interference: float
    """The summed strengths of the other gases, against the expected absorbance."""
    interferers: str
    cell_ppm_m: float
    """What a QA cell must hold for a peak of 0.05 (TO-16 9.7.4)."""
    verdict: str


def unit_absorbance(library: Library, gas: str, beam: Spectrum, air: Air) -> tuple[Floats, Floats]:
    """The gas's absorbance for 1 ppm·m while it is weak; zero where the beam or the air gives no light."""
    stride = max(round(own_spacing(beam) / beam.step_wavenumber / 2), 1)
    x, light = beam.wavenumbers[::stride], lit(beam)[::stride]
    for low, high in OPAQUE:
        light &= (x < low) | (x > high)
    values = np.zeros(len(x))
    for low, high in library.gas(gas).ranges:
        inside = light & (x >= low - 1) & (x <= high + 1)
        if inside.any():
            alone = absorption(library, [gas], (float(x[inside][0]), float(x[inside][-1])), air)
            values[inside] = 100 * alone.absorbance({gas: 0.01}, nominal_optics(beam), x[inside])
    return x, values


def features(x: Floats, absorbance: Floats) -> list[Region]:
    """The bands, strongest first, each out to 1 % of its peak or to a width that one baseline can span."""
    left, found = absorbance.copy(), list[Region]()
    while len(found) < _CANDIDATES and left.max() > max(_EDGE_FRACTION * absorbance.max(), 1e-9):
        top = int(np.argmax(left))
        strong = np.flatnonzero(left >= _EDGE_FRACTION * left[top])
        bands = np.split(strong, np.flatnonzero(np.diff(x[strong]) > _GAP_WAVENUMBER) + 1)
        band = _richest(x, left, next(band for band in bands if top in band), top)
        found.append((float(np.floor(x[band[0]])), float(np.ceil(x[band[-1]]))))
        left[(x >= found[-1][0]) & (x <= found[-1][1])] = 0
    return found


def _richest(x: Floats, absorbance: Floats, band: NDArray[np.intp], top: int) -> NDArray[np.intp]:
    """The stretch of a wide band that holds its peak and the most absorbance."""
    ends = np.searchsorted(x[band], x[band] + _WIDEST_WAVENUMBER)
    sums = np.concatenate([[0], np.cumsum(absorbance[band])])
    start = int(np.argmax((sums[ends] - sums[:-1]) * ((band <= top) & (band[ends - 1] >= top))))
    return band[start : ends[start]]


def interfering_strength(absorbance: Floats) -> float:
    """Another gas's highest absorbance in the region, times the share of the region that it overlaps."""
    peak = float(absorbance.max())
    return peak * float(np.mean(absorbance >= _EDGE_FRACTION * peak))


def rank_regions(
    site: SiteSettings, paths: Sequence[Path], gas: str, ppm: float, beside_ppm: Mapping[str, float]
) -> ProcedureResult:
    """Rank the bands of so much of a gas, beside clean air and the other gases."""
    library = open_library(site.library)
    usual = {known.name: amount for name, amount in USUAL_PPM.items() if (known := library.find(name))}
    others_ppm = usual | {library.gas(name).name: amount for name, amount in beside_ppm.items()}
    gas = library.gas(gas).name
    others_ppm.pop(gas, None)
    scans, path_m = load_scans(site, paths), require_path(site.site.path_length_m)
    require(scans, 2, "The noise of a region")
    require_single_beams(scans)
    require_alike(scans)
    beam, air = scans[0].spectrum, scans[0].air
    x, unit = unit_absorbance(library, gas, beam, air)
    candidates, subplots = [], []
    for region in features(x, unit):
        inside = (x >= region[0]) & (x <= region[1])
        gases = absorption(library, [gas, *others_ppm], region, air)
        amounts = {name: amount for name, amount in {gas: ppm, **others_ppm}.items() if name in gases.depths}
        seen = {
            name: gases.absorbance({name: amount * path_m}, nominal_optics(beam), x[inside])
            for name, amount in amounts.items()
        }
        noise = method_noise(beam, scans[1].spectrum, float(x[inside][np.argmax(unit[inside])])).rms_absorbance
        candidates.append(_candidate(region, float(unit[inside].max()), gas, seen, noise))
        shown = {name: values for name, values in seen.items() if values.max() > 0.02 * seen[gas].max()}
        traces = [Trace(name, x[inside], np.minimum(values, 1)) for name, values in shown.items()]
        subplots.append(Subplot(candidates[-1].verdict, WAVENUMBER, "absorbance", traces))
    if not candidates:
        raise UnusableError(
            f"{gas} has no band where this instrument and the air give light, so it cannot be measured."
        )
    chosen = next((each for each in candidates if each.verdict == "suitable"), None)
    summary = {"gas": gas, "chosen": chosen and [chosen.from_wavenumber, chosen.to_wavenumber]}
    warnings = [] if chosen else [f"No region meets TO-16's rules for {ppm:g} ppm of {gas}. Test the best of them."]
    tables = {"regions": [asdict(each) for each in candidates]}
    return ProcedureResult(f"Regions for {ppm:g} ppm of {gas} (TO-16 8.3)", tables, subplots, warnings, summary)


def _candidate(
    region: Region, alpha: float, gas: str, seen: Mapping[str, Floats], noise: float | None
) -> CandidateRegion:
    expected = max(float(seen[gas].max()), 1e-12)
    strengths = {name: interfering_strength(values) / expected for name, values in seen.items() if name != gas}
    names = " ".join(name for name in sorted(strengths, key=lambda name: -strengths[name]) if strengths[name] > 0.01)
    total = float(sum(strengths.values()))
    verdict = "suitable" if total <= _MOST_INTERFERENCE else "strong interference"
    if noise is None or expected < _LEAST_SIGNAL_TO_NOISE * noise:
        verdict = "too weak"
    return CandidateRegion(*region, alpha, expected, noise, total, names, CELL_ABSORBANCE / alpha, verdict)
