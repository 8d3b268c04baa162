"""The few numbers by which a spectrum is judged: its light and its noise, band by band.

Medians are taken within the bands and across them, so that a release, however large, passes for neither darkness nor
noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import Spectrum

BANDS = 48
FEWEST_POINTS = 8 * BANDS
_LAG = 4
_LEAST_NOISE = 1e-4
"""Of the peak. A computed or smoothed spectrum has less, and the faintest lines would then count as noise."""
_SOURCE_BAND, _EMISSION_BAND = (2500, 3000), (700, 1300)
LEAST_SOURCE_SHARE = 0.02
"""By Planck's law a body at 40 °C has 1.6 % as much light at 2500 cm⁻¹ as at 1000 cm⁻¹, and a source has more."""


@dataclass(frozen=True)
class SpectrumLevels:
    kind: str
    first_wavenumber: float
    last_wavenumber: float
    light: tuple[float, ...]
    """In the file's units for a single beam, and else as a transmittance."""
    noise: tuple[float, ...]
    """In the same units. It is 0 where the values are clipped or blanked."""

    @property
    def peak(self) -> float:
        return max(*self.light, 1e-30)


def measure_spectrum(spectrum: Spectrum) -> SpectrumLevels:
    values = spectrum.values.astype(float)
    if spectrum.kind == "absorbance":
        values = 10 ** -values.clip(-10, 30)
    bands = values[: len(values) // BANDS * BANDS].reshape(BANDS, -1)
    # Zero filling and the window smooth the noise between neighbours. A second difference has six times its variance.
    lag = min(_LAG, bands.shape[1] // 4)
    bends = bands[:, 2 * lag :] - 2 * bands[:, lag:-lag] + bands[:, : -2 * lag]
    noise = np.median(np.abs(bends), axis=1) / (0.6745 * 6**0.5)
    ends = float(spectrum.first_wavenumber), float(spectrum.last_wavenumber)
    return SpectrumLevels(spectrum.kind, *ends, tuple(np.median(bands, axis=1).tolist()), tuple(noise.tolist()))


def comparable(scan: SpectrumLevels, reference: SpectrumLevels) -> bool:
    moved = (
        abs(scan.first_wavenumber - reference.first_wavenumber),
        abs(scan.last_wavenumber - reference.last_wavenumber),
    )
    return scan.kind == reference.kind and max(moved) < 0.1 * (scan.last_wavenumber - scan.first_wavenumber) / BANDS


def signal_share(scan: SpectrumLevels, reference: SpectrumLevels) -> float:
    """The light as a share of the reference's, in the better lit bands. A gas may darken up to three in four."""
    lit = _lit_bands(reference)
    shares = np.array(scan.light)[lit] / np.maximum(np.array(reference.light)[lit], 1e-30)
    return max(float(np.quantile(shares, 0.75)), 1e-6)


def noise_growth(scan: SpectrumLevels, reference: SpectrumLevels) -> float:
    """The noise over the reference's. Noise rises in every band, and lines only in some."""
    quiet, least = _quiet_bands(reference), _LEAST_NOISE * reference.peak
    own, usual = (np.maximum(np.array(levels.noise)[quiet], least) for levels in (scan, reference))
    return float(np.quantile(own / usual, 0.25))


def has_dark_bands(levels: SpectrumLevels) -> bool:
    """Without them, what passes for noise is partly lines, which come and go with the weather."""
    quiet_light = float(np.median(np.array(levels.light)[_quiet_bands(levels)]))
    return levels.kind == "single_beam" and quiet_light < 0.03 * levels.peak


def spectrum_signal_to_noise(scan: SpectrumLevels) -> float:
    noise = float(np.median(np.array(scan.noise)[_quiet_bands(scan)]))
    return scan.peak / max(noise, _LEAST_NOISE * scan.peak)


def source_share(scan: SpectrumLevels) -> float | None:
    """The light where only a hot source gives any: over that of warm surroundings, or over the background's."""
    edges = np.linspace(scan.first_wavenumber, scan.last_wavenumber, BANDS + 1)
    source, emission = (
        np.array(scan.light)[(edges[:-1] >= low) & (edges[1:] <= high)] for low, high in (_SOURCE_BAND, _EMISSION_BAND)
    )
    # Hydrocarbons can darken all from 2800 cm⁻¹ up, so a spectrum that begins there tells nothing.
    if not len(source) or edges[0] > _SOURCE_BAND[0]:
        return None
    if scan.kind != "single_beam":
        return float(source.max())
    return float(source.max() / emission.max()) if len(emission) and emission.max() > 0 else None


def _lit_bands(levels: SpectrumLevels) -> NDArray[np.intp]:
    """Where the background is dark, a ratio is noise over noise, and its level means nothing."""
    light, noise = np.array(levels.light), np.array(levels.noise)
    clear = light > 5 * noise
    light = np.where(clear, light, 0) if (light[clear] > 0).any() else light
    return np.flatnonzero(light >= min(0.1 * light.max(), light.max()))


def _quiet_bands(levels: SpectrumLevels) -> NDArray[np.intp]:
    """The third with the least noise. A single beam's dark bands show its noise best, and a ratio's not at all."""
    noise = np.array(levels.noise)
    bands = np.flatnonzero(noise) if levels.kind == "single_beam" and noise.any() else _lit_bands(levels)
    return bands[np.argsort(noise[bands])[: -(-len(bands) // 3)]]
