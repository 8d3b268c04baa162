"""The few numbers by which a sweep is judged: against the reference, or by its centerburst alone."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from opftird.measurement import Floats
from opftird.spectra.apodization import burst_window, smooth_step
from opftird.spectra.sweeps import Sweep

_TINY_V = 1e-30


@dataclass(frozen=True)
class Levels:
    centerburst_v: float
    wing_sd_v: tuple[float, ...]
    """Over the first and the last quarter of the points, after the high-pass; only the long wing if single-sided."""
    lines_sd_v: float
    """What the signal near the centerburst has over the wings. Steady noise cancels, and absorption lines remain."""
    floor_sd_v: float
    """The white noise that the quietest part of the wings' spectrum amounts to."""


def measure_levels(sweep: Sweep, highpass_fraction: float) -> Levels:
    """The high-pass sets in at a fraction of the folding limit (Shao et al. 2007, sections 3.3 and 3.4)."""
    volts = sweep.volts
    quarter = len(volts) // 4
    # Nearer the centerburst, the signal is that of saturated lines, which stop growing while the wings still do.
    inner = sweep.centerburst + sweep.long_side // 4
    wings = [volts[:quarter], volts[-quarter:]] if 2 * sweep.short_side > 3 * quarter else [volts[-quarter:]]
    power = _power([volts[inner : inner + quarter], *(wings[::-1] if sweep.reversed else wings)])
    passed = power[:, int(highpass_fraction * power.shape[1]) :]
    inner_variance, *variances = (total / power.shape[1] for total in passed.sum(axis=1).tolist())
    bands = min(24, passed.shape[1])
    width = passed.shape[1] // bands
    by_band = passed[1:, -bands * width :].sum(axis=0).reshape(bands, width).sum(axis=1)
    floor = np.sort(by_band)[bands // 8] / (width * len(wings))
    return Levels(
        centerburst_v=max(abs(float(volts[sweep.centerburst])), _TINY_V),
        wing_sd_v=tuple(max(variance**0.5, _TINY_V) for variance in variances),
        lines_sd_v=max(inner_variance - sum(variances) / len(wings), 0.0) ** 0.5,
        floor_sd_v=max(float(floor) ** 0.5, _TINY_V),
    )


def _power(stretches: list[Floats]) -> Floats:
    """Spectra whose mean is the variance. The taper keeps a strong vibration from leaking past the high-pass."""
    count = len(stretches[0])
    # The transform takes four rows at a time, and does that faster than it does two or three.
    rows = np.zeros((4, scipy.fft.next_fast_len(count, real=True)), np.float32)
    for row, stretch in zip(rows[:, :count], stretches, strict=False):
        np.subtract(stretch, stretch.sum() / count, out=row)
        row *= _taper(count)
    parts = scipy.fft.rfft(rows)[: len(stretches)].view(np.float32)
    parts *= parts
    power: Floats = parts[:, ::2] + parts[:, 1::2]
    return power


@lru_cache(maxsize=8)
def _taper(count: int) -> Floats:
    rise = smooth_step(np.arange(count) / (0.05 * count))
    taper: Floats = rise * rise[::-1]
    return (taper / np.linalg.norm(taper)).astype(np.float32)


def noise_level_index(scan: Levels, reference: Levels) -> float:
    """Wing noise per volt of signal in the worse wing, relative to the reference scan (Shao et al. 2007, eq. 2)."""
    if len(scan.wing_sd_v) == len(reference.wing_sd_v):
        wings = max(own / usual for own, usual in zip(scan.wing_sd_v, reference.wing_sd_v, strict=True))
    else:
        wings = max(scan.wing_sd_v) / max(reference.wing_sd_v)
    return wings * reference.centerburst_v / scan.centerburst_v


def line_growth(scan: Levels, reference: Levels) -> float:
    """How much stronger the lines are, in volts. Where the reference shows none, they follow the signal."""
    if reference.lines_sd_v < 0.5 * max(reference.wing_sd_v):
        return scan.centerburst_v / reference.centerburst_v
    return scan.lines_sd_v / reference.lines_sd_v


def harmless_index(scan: Levels, reference: Levels) -> float:
    """The noise level index that wetter air and a dimmer beam would give, with the reference's own noise.

    The wings are partly absorption lines, which grow with the humidity, and partly noise, which does not shrink with
    the signal. Neither change is a fault.
    """
    dimming = reference.centerburst_v / scan.centerburst_v
    noise_share = min(reference.floor_sd_v / max(reference.wing_sd_v), 1.0) ** 2
    lines = dimming * line_growth(scan, reference)
    return float(np.sqrt(noise_share * max(dimming, 1) ** 2 + (1 - noise_share) * max(lines, 1) ** 2))


_SIDE = 256
_WIND_WAVENUMBER = 500.0


def coarse_magnitude(sweep: Sweep, folding_wavenumber: float) -> Floats:
    """The spectrum's outline from 0 to the folding limit, blanked where wind shows."""
    side = max(min(sweep.short_side, _SIDE), 1)
    start = max(sweep.centerburst - side, 0)
    burst = sweep.volts[start : start + 2 * side + 1]
    magnitude: Floats = np.abs(scipy.fft.rfft((burst - burst.mean()) * burst_window(side), 4 * _SIDE))
    magnitude[: int(min(_WIND_WAVENUMBER / folding_wavenumber, 0.25) * len(magnitude))] = 0
    return magnitude


def signal_to_noise(magnitude: Floats, sweep: Sweep, levels: Levels) -> float:
    """The spectrum's peak over its noise, about as the default window gives it at the full resolution."""
    # Each path difference counts twice in all: once on either side, or doubly on one.
    weight_squared = 2 * sweep.short_side + 4 * (sweep.long_side - sweep.short_side)
    return float(magnitude.max() / (levels.floor_sd_v * np.sqrt(weight_squared / 4)))
