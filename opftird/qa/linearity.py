"""Signs of a response that is not linear (TO-16 9.10)."""

import numpy as np

from opftird.measurement import Floats, Spectrum
from opftird.spectra.backgrounds import lit

_LOWEST_WAVENUMBER = 150.0
"""Below this lie drift and vibration."""
_RISE_FRACTION = 0.2
_MOST_EQUAL_POINTS = 2


def dark_region(beam: Spectrum) -> tuple[float, float] | None:
    """A stretch well below the detector's cutoff, if the spectrum holds one."""
    band = beam.band(2 * _LOWEST_WAVENUMBER, beam.last_wavenumber)
    values = np.nan_to_num(beam.values[band])
    if not len(values) or values.max() <= 0:
        return None
    rise = beam.wavenumbers[band][np.argmax(values > _RISE_FRACTION * np.percentile(values, 99.5))]
    low, high = max(_LOWEST_WAVENUMBER, beam.first_wavenumber), 0.6 * float(rise)
    return (low, high) if high - low > 50 else None


def false_signal_percent(beam: Spectrum) -> float | None:
    """The signal below the cutoff, where no light is seen, as a share of the beam's peak. Its sign is dropped."""
    region = dark_region(beam)
    if region is None:
        return None
    values = np.nan_to_num(beam.values)
    # The phase is ill defined there, so the sign can turn within the region. Vibration fills only parts of it.
    means = [abs(part.mean()) for part in np.array_split(values[beam.band(*region)], 8) if len(part)]
    return float(100 * np.median(means) / np.percentile(values, 99.5))


def clipped_points(interferogram: Floats) -> int:
    """How many points sit on the rail of a saturated converter. A sound centerburst touches its extreme once."""
    counts = [int((interferogram == extreme).sum()) for extreme in (interferogram.min(), interferogram.max())]
    return sum(count for count in counts if count > _MOST_EQUAL_POINTS)


def transmission(screened: Spectrum, open_beam: Spectrum) -> float:
    """The share of the light that a screen passes, over all of the spectrum that is lit. Both share one grid."""
    light = lit(open_beam) & np.isfinite(screened.values)
    return float(screened.values[light].sum(dtype=float) / open_beam.values[light].sum(dtype=float))
