"""What the centerburst alone reveals of a scan that has no reference to be compared with."""

import numpy as np
import scipy.fft

from opftird.measurement import Floats
from opftird.screening.levels import Levels
from opftird.spectra.apodization import burst_window
from opftird.spectra.sweeps import Sweep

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
