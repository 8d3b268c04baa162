"""Spectra that an instrument's own software has already transformed."""

from typing import Literal

import numpy as np

from opftird.errors import UnusableError
from opftird.measurement import Floats, LineShape, Measurement, Spectrum
from opftird.spectra.noise import dark_noise
from opftird.spectra.sampling import laser_correction
from opftird.spectra.settings import InstrumentSettings


def adopt_spectrum(measurement: Measurement, instrument: InstrumentSettings) -> Spectrum:
    """The file's spectrum on an even, ascending grid, with a transmittance as a fraction."""
    kind: Literal["single_beam", "absorbance", "transmittance"]
    match measurement.kind:
        case "single_beam" | "absorbance" | "transmittance" as kind:
            first, step, values = _on_even_grid(measurement)
        case _:
            raise UnusableError("it is no interferogram, single beam, absorbance or transmittance against wavenumber")
    acquisition = measurement.acquisition
    stretch = laser_correction(acquisition, instrument)
    if kind == "transmittance" and np.quantile(values, 0.9) > 2:
        values = values / 100
    line_shape = LineShape(
        instrument.apodization or acquisition.apodization, instrument.max_opd_cm or acquisition.max_opd_cm
    )
    noise = dark_noise(values, first, step) if kind == "single_beam" else None
    return Spectrum(kind, first * stretch, step * stretch, values, line_shape, noise)


def _on_even_grid(measurement: Measurement) -> tuple[float, float, Floats]:
    x, y = measurement.uneven_x, measurement.y
    first, last = sorted((measurement.first_x, measurement.last_x)) if x is None else (x.min(), x.max())
    if not (np.isfinite([first, last]).all() and first < last):
        raise UnusableError(f"its wavenumbers run from {first:g} to {last:g}, which is no range")
    if x is None:
        return first, (last - first) / (len(y) - 1), y if measurement.first_x == first else y[::-1]
    x, order = np.unique(x, return_index=True)
    count = min(round((last - first) / np.median(np.diff(x))) + 1, 8 * len(x))
    grid, step = np.linspace(first, last, count, retstep=True)
    return float(first), float(step), np.interp(grid, x, y[order])
