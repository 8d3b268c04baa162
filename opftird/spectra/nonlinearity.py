"""A photoconductive detector's non-linearity, measured by the false signal that it puts below its cut-off.

The detector is taken to give y = x − a·x² for a signal x. The square spreads light into the dark band, where the true
spectrum is zero, so `a` is the number that empties that band.
"""

import numpy as np
import scipy.fft

from opftird.measurement import Floats
from opftird.spectra.apodization import burst_window
from opftird.spectra.sweeps import Sweep

_RESOLUTION_WAVENUMBER = 16.0
_WIND_WAVENUMBER = 60.0
"""Wind and birds mostly stay below this. What they put above it is left out as an outlier."""
_LIGHT_FROM_WAVENUMBER = 500.0
_STRONGEST = 0.25
"""Beyond this share of the centerburst, a square no longer describes the detector."""
_FAINTEST_V = 1e-20
"""Below this, `a` would not fit into single precision."""


def estimate_nonlinearity(sweep: Sweep, folding_wavenumber: float) -> float | None:
    """The coefficient `a`, per volt, or `None` where no dark band reveals it."""
    side = min(sweep.short_side, round(2 * folding_wavenumber / _RESOLUTION_WAVENUMBER))
    burst = sweep.volts[sweep.centerburst - side : sweep.centerburst + side + 1].astype(float)
    size = scipy.fft.next_fast_len(len(burst), real=True)
    squared = burst * burst
    stretches = np.array([burst, squared, squared * burst, sweep.volts[-len(burst) :]])
    plain, square, cube, wing = scipy.fft.rfft(stretches * burst_window(side), size)
    magnitude = np.abs(plain)
    band = _band_below_cutoff(magnitude, 2 * folding_wavenumber / size)
    if band is None or magnitude.max() < _FAINTEST_V:
        return None
    a, left, explained = _empty_the_band(plain[band], square[band], cube[band])
    # What is left must be noise, or small beside the false signal, or too small to matter. Otherwise it is light.
    noise = np.sort(np.abs(wing))[len(wing) // 3] / 0.64
    dark = left < max(2.5 * noise, 0.2 * explained, 1e-3 * magnitude[band.stop :].max())
    return a if dark and abs(a) * np.abs(burst).max() < _STRONGEST else None


def linearize(volts: Floats, a: float) -> Floats:
    """Solve y = x − a·x² for x, to the third order."""
    share = a * volts
    straight: Floats = volts * (1 + share * (1 + 2 * share))
    return straight


def _band_below_cutoff(magnitude: Floats, step_wavenumber: float) -> slice | None:
    """From above the wind to where the light begins, less the window's own blur at both ends."""
    blur = 4
    first = int(_WIND_WAVENUMBER / step_wavenumber) + blur
    lit = max(int(_LIGHT_FROM_WAVENUMBER / step_wavenumber), first)
    if lit >= len(magnitude) - blur:
        return None
    bright = magnitude > 0.2 * magnitude[lit:].max()
    cutoff = lit + int(bright[lit:].argmax())
    while cutoff > first and bright[cutoff - 1]:
        cutoff -= 1
    return slice(first, cutoff - blur + 1) if cutoff - blur + 1 - first >= 3 else None


def _empty_the_band(plain: Floats, square: Floats, cube: Floats) -> tuple[float, float, float]:
    """Trimmed least squares: `a`, the root mean square that is left, and the one that `a` explains."""
    weights = np.abs(square) ** 2 + 1e-300
    a = float(np.sort(-(plain * square.conj()).real / weights)[len(plain) // 2])
    for _ in range(4):
        rest = plain + 2 * a * a * cube
        left = np.abs(rest + a * square)
        # Vibration lines, and the foot of the detector's edge, may take up more than half of the band.
        kept = left <= 3 * np.sort(left)[len(left) // 3]
        a = float(-np.vdot(square[kept], rest[kept]).real / weights[kept].sum())
    count = np.count_nonzero(kept)
    return a, float(left[kept] @ left[kept] / count) ** 0.5, abs(a) * float(weights[kept].sum() / count) ** 0.5
