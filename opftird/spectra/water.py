"""Subtracting water vapor by iterative least squares between two measured references (Wang et al. 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from opftird.errors import UnusableError
from opftird.measurement import Floats, Measurement, Spectrum
from opftird.spectra.prepare import adopt_spectrum
from opftird.spectra.settings import InstrumentSettings
from opftird.spectra.shift import resample, same_grid

MAX_ABSORBANCE = 0.3
"""Above this the noise grows and absorbance is no longer linear in concentration."""
QUIET_REGION = (2100.0, 2200.0)

_SIGMAS = 3.0
_RUN = 5
_MARKED_SHARE = 0.05
_BLOCK_WAVENUMBER = 10.0
_FEWEST_POINTS = 20
_RANGE_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class WaterReferences:
    """Absorbance spectra of water on one grid, from the driest to the wettest."""

    spectra: tuple[Spectrum, ...]
    names: tuple[str, ...]
    points: NDArray[np.intp]
    """Where the driest stands clear of the noise. Only these points choose and scale the references."""
    floors: tuple[float, ...]
    """The level between the lines of each, which is not zero over an open path."""

    def on_grid(self, like: Spectrum) -> "WaterReferences":
        if same_grid(self.spectra[0], like):
            return self
        return water_references([resample(spectrum, like) for spectrum in self.spectra], self.names)


@dataclass(frozen=True, eq=False)
class WaterSubtraction:
    spectrum: Spectrum
    drier: str | None
    """The reference below the sample, or `None` where the sample is drier than all."""
    wetter: str
    fraction: float
    """The paper's x: 0 at the drier reference, 1 at the wetter, and over 1 beyond the wettest."""
    in_range: bool
    residual_absorbance: float
    """The standard deviation of what is left at the points that were fitted."""


def as_absorbance(measurement: Measurement) -> Spectrum:
    """The absorbance in a file that holds absorbance or transmittance."""
    if measurement.kind not in ("absorbance", "transmittance"):
        raise UnusableError(
            f"{measurement.source}: water is subtracted from absorbance, but this holds "
            f"{measurement.kind.replace('_', ' ')}. Export it as absorbance."
        )
    spectrum = adopt_spectrum(measurement, InstrumentSettings())
    if spectrum.kind == "absorbance":
        return spectrum
    return replace(spectrum, kind="absorbance", values=-np.log10(np.maximum(spectrum.values, 1e-6)))


def water_references(absorbances: Sequence[Spectrum], names: Sequence[str] | None = None) -> WaterReferences:
    """Put references in order of their water, whatever their names, and find the points that show it."""
    names = names or [f"reference {number + 1}" for number in range(len(absorbances))]
    if len(absorbances) < 2:
        raise UnusableError("Water subtraction needs two references or more: one drier and one wetter than the sample.")
    spectra = [resample(spectrum, absorbances[0]) for spectrum in absorbances]
    shared = np.all([np.isfinite(spectrum.values) for spectrum in spectra], axis=0)
    if shared.sum() < _FEWEST_POINTS:
        raise UnusableError("The water references and the sample have no range of wavenumbers in common.")
    floors = [float(np.percentile(spectrum.values[shared], 10)) for spectrum in spectra]
    clear = np.all([s.values - floor < MAX_ABSORBANCE for s, floor in zip(spectra, floors, strict=True)], axis=0)
    # The steps from point to point grow with the lines, and are blind to a baseline.
    steps = np.array([np.diff(spectrum.values)[clear[1:] & clear[:-1]] for spectrum in spectra])
    order = np.argsort(_amounts(steps), kind="stable")
    driest = spectra[order[0]]
    height = driest.values - np.percentile(driest.values[shared], 25)
    clearance = _SIGMAS * _noise(driest)
    points = np.flatnonzero(shared & (height > clearance))
    # Noise alone passes 3σ at a few points, but never twice that.
    if np.count_nonzero(height[points] > 2 * clearance) < _FEWEST_POINTS:
        raise UnusableError(f"{names[order[0]]}: no water lines stand clear of its noise. Take it from the references.")
    return WaterReferences(
        tuple(spectra[i] for i in order), tuple(names[i] for i in order), points, tuple(floors[i] for i in order)
    )


def _amounts(steps: Floats) -> Floats:
    """Each reference's water against their mean, from the steepest of the slopes of their lines."""
    mean = steps.mean(axis=0)
    steep = np.abs(mean) >= np.percentile(np.abs(mean), 90)
    return np.asarray(np.median(steps[:, steep] / np.where(mean[steep], mean[steep], 1.0), axis=1))


def _noise(spectrum: Spectrum) -> float:
    """The standard deviation at 2100–2200 cm⁻¹, or what the quietest 100 cm⁻¹ suggest where that is no guide."""
    starts = [QUIET_REGION[0], *np.arange(spectrum.first_wavenumber, spectrum.last_wavenumber - 50, 100.0)]
    deviations = []
    for start in starts:
        values = spectrum.values[spectrum.band(start, start + 100)]
        x = np.flatnonzero(np.isfinite(values))
        if len(x) > 5:
            deviations.append(float(np.std(values[x] - np.polyval(np.polyfit(x, values[x], 1), x))))
    # Over an open path CO and N2O fill the paper's region, which then overstates the noise many times.
    return min(deviations[0], 2 * min(deviations)) if deviations else 0.0


def subtract_water(sample: Spectrum, references: WaterReferences, *, blank: bool = True) -> WaterSubtraction:
    """Take the water out of an absorbance spectrum. With `blank`, points over 0.3 absorbance become NaN."""
    references = references.on_grid(sample)
    wetter, last = _first_wetter(sample, references), len(references.spectra) - 1
    fraction, sigma = _fit_between(sample, references, wetter)
    # Noise or a baseline can mislead the count of signs. Then x lies outside 0 to 1, and points the way.
    direction = 1 if fraction > 1 else -1
    while (fraction > 1 and wetter < last) if direction > 0 else (fraction < 0 and wetter > 0):
        wetter += direction
        fraction, sigma = _fit_between(sample, references, wetter)
    low, high = _pair(references, wetter, slice(None))
    values = sample.values - (low + fraction * (high - low))
    if blank:
        values = np.where(sample.values > MAX_ABSORBANCE, np.nan, values)
    too_dry = wetter == 0 and fraction < 1 - _RANGE_TOLERANCE
    too_wet = wetter == last and fraction > 1 + 5 * _RANGE_TOLERANCE
    drier = references.names[wetter - 1] if wetter else None
    return WaterSubtraction(
        replace(sample, values=values), drier, references.names[wetter], fraction, not (too_dry or too_wet), sigma
    )


def _pair(references: WaterReferences, wetter: int, points: slice | NDArray[np.intp]) -> tuple[Floats, Floats]:
    """Two neighbours. Below the driest lies dry air, which absorbs nothing."""
    high = references.spectra[wetter].values[points]
    return references.spectra[wetter - 1].values[points] if wetter else np.zeros_like(high), high


def _first_wetter(sample: Spectrum, references: WaterReferences) -> int:
    """The first reference that leaves five negative points in a row at over 5 % of the points (section 1.1)."""
    runs = np.clip(references.points[:, None] + np.arange(_RUN) - _RUN // 2, 0, len(sample.values) - 1)
    around = sample.values[runs]
    for index, reference in enumerate(references.spectra):
        if (around < reference.values[runs]).all(axis=1).mean() > _MARKED_SHARE:
            return index
    return len(references.spectra) - 1


def _fit_between(sample: Spectrum, references: WaterReferences, wetter: int) -> tuple[float, float]:
    """The paper's x (eq. 2) and the residual's σ, dropping what lies beyond 3σ until nothing does (section 1.3).

    Unlike the paper, each 10 cm⁻¹ has an offset of its own, so that neither a baseline nor the weak wings of a
    broad band count as water.
    """
    points = references.points
    low, high = _pair(references, wetter, points)
    excess, span = sample.values[points] - low, high - low
    kept = np.isfinite(excess) & (high - references.floors[wetter] <= MAX_ABSORBANCE)
    blocks = (points * sample.step_wavenumber / _BLOCK_WAVENUMBER).astype(int)
    while kept.sum() >= _FEWEST_POINTS:
        y, x = _centered(excess[kept], blocks[kept]), _centered(span[kept], blocks[kept])
        fraction = float(y @ x / (x @ x)) if x.any() else 0.0
        residual = y - fraction * x
        sigma = float(residual.std())
        outliers = np.abs(residual) > _SIGMAS * sigma + 1e-12
        if not outliers.any():
            return fraction, sigma
        kept[np.flatnonzero(kept)[outliers]] = False
    raise UnusableError(f"Too few points of water lie under {MAX_ABSORBANCE} absorbance to scale the references.")


def _centered(values: Floats, blocks: NDArray[np.intp]) -> Floats:
    return np.asarray(values - (np.bincount(blocks, values) / np.maximum(np.bincount(blocks), 1))[blocks])
