"""From one sweep to its spectrum, with Mertz's phase correction."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from opftird.errors import UnusableError
from opftird.measurement import Apodization, Floats
from opftird.spectra.apodization import burst_window, smooth_step, window
from opftird.spectra.fourier import Complexes, long_rfft
from opftird.spectra.sweeps import Sweep

SHORTEST_SIDE = 16


@dataclass(frozen=True)
class Transform:
    """All that decides a spectrum's grid and line shape."""

    folding_wavenumber: float
    reach: int
    """Points from the centerburst to the largest path difference."""
    apodization: Apodization
    zero_fill: int
    phase_resolution_wavenumber: float

    @property
    def size(self) -> int:
        return _power_of_two(2 * self.reach) * _power_of_two(self.zero_fill)

    @property
    def step_cm(self) -> float:
        return 1 / (2 * self.folding_wavenumber)

    @property
    def step_wavenumber(self) -> float:
        return 2 * self.folding_wavenumber / self.size


def single_beam(sweep: Sweep, transform: Transform) -> Floats:
    """The spectrum from 0 to the folding limit, in volts per cm⁻¹ and single precision."""
    if sweep.short_side < SHORTEST_SIDE:
        raise UnusableError(
            f"its centerburst is {sweep.short_side} points from the end, and the phase needs {SHORTEST_SIDE}"
        )
    before, after = min(sweep.short_side, transform.reach), min(sweep.long_side, transform.reach)
    volts = sweep.volts[sweep.centerburst - before : sweep.centerburst + after + 1].copy()
    fade_drift(volts[::-1], transform.step_cm)
    single_sided = before < 0.9 * after
    if not single_sided:
        fade_drift(volts, transform.step_cm)
    volts *= _weights(transform.apodization, transform.reach, before)[: len(volts)]
    spectrum = long_rfft(_from_centerburst(volts, before, transform.size))
    phasor = _stretch(_coarse_spectrum(sweep, transform, single_sided), len(spectrum))
    values: Floats = spectrum.real * phasor[0]
    values += spectrum.imag * phasor[1]
    phasor *= phasor
    size = phasor[0]
    size += phasor[1]
    size += 1e-30
    values /= np.sqrt(size, out=size)
    values *= 2 * transform.step_cm
    return values


def _power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()


@lru_cache(maxsize=16)
def _weights(apodization: Apodization, reach: int, before: int) -> Floats:
    """One symmetric window, times a ramp that counts each path difference twice in all, whichever sides hold it.

    Mertz's straight ramp offsets the zero of the spectrum wherever the true centerburst lies between two points or is
    chirped. This one is level across the centerburst, and so does not.
    """
    x = np.arange(-before, reach + 1)
    width = max(min(before // 2, reach - before), 1)
    ramp = 1 + np.sign(x) * smooth_step((np.abs(x) - before - 1) / width + 1)
    weights = window(apodization, x / reach) * ramp
    weights[np.abs(x) == reach] /= 2
    return weights.astype(np.float32)


def _from_centerburst(volts: Floats, centerburst: int, size: int) -> Floats:
    """Zero-fill, with the centerburst first and the points before it last."""
    filled = np.zeros(size, volts.dtype)
    filled[: len(volts) - centerburst] = volts[centerburst:]
    filled[size - centerburst :] += volts[:centerburst]
    return filled


def _coarse_spectrum(sweep: Sweep, transform: Transform, single_sided: bool) -> Complexes:
    """The complex spectrum of the points that both sides hold. Only its phase is used."""
    wanted = round(2 * transform.folding_wavenumber / transform.phase_resolution_wavenumber)
    side = min(sweep.short_side, transform.reach, max(wanted, SHORTEST_SIDE))
    size = min(_power_of_two(4 * side), transform.size)
    burst = sweep.volts[sweep.centerburst - side : sweep.centerburst + side + 1].astype(float)
    burst -= burst.sum() / len(burst)
    coarse: Complexes = scipy.fft.rfft(_from_centerburst(burst * burst_window(side), side, size))
    if not single_sided:
        return coarse
    # Beside an absorption band, a blurred spectrum takes its phase from the brighter side. That error cancels between
    # two sides but not on one, so the chirp is taken out before the blurring and put back after it.
    chirp = _chirp(coarse, transform.folding_wavenumber)
    straight = scipy.fft.irfft(scipy.fft.rfft(_from_centerburst(burst, side, size)) / chirp)
    blurred: Complexes = scipy.fft.rfft(straight * _from_centerburst(burst_window(side), side, size))
    return blurred * chirp


def _chirp(coarse: Complexes, folding_wavenumber: float) -> Complexes:
    """The smooth part of the phase, fitted to its slope so that nothing needs unwrapping."""
    turns = coarse[1:] * coarse[:-1].conj()
    x = np.linspace(0, 1, len(turns))
    weights = np.abs(turns) * (x > min(400 / folding_wavenumber, 0.25))
    powers = np.vander(x, 3)
    normal = powers.T * (weights / (weights.sum() + 1e-300))
    slope = powers @ np.linalg.solve(normal @ powers + 1e-8 * np.eye(3), normal @ np.angle(turns))
    phasor: Complexes = np.exp(1j * np.concatenate([[0], np.cumsum(slope)]))
    return phasor


def _stretch(coarse: Complexes, count: int) -> Floats:
    """The real and imaginary parts, scaled to about 1 and interpolated onto a grid a whole number of times finer."""
    unit = coarse / (np.abs(coarse) + 1e-300)
    ends = np.zeros((2, len(unit), 2), np.float32)
    ends[:, :, 0] = unit.real, unit.imag
    ends[:, :-1, 1] = ends[:, 1:, 0]
    factor = (count - 1) // (len(coarse) - 1)
    fraction = np.arange(factor, dtype=np.float32) / factor
    fine: Floats = (ends.reshape(-1, 2) @ np.array([1 - fraction, fraction])).reshape(2, -1)[:, :count]
    return fine


_END_CM = 0.008
_HIGHEST_DEGREE = 12
"""Over `_END_CM`, this follows a vibration up to about 300 cm⁻¹, and cannot follow the light."""


def fade_drift(end: Floats, step_cm: float) -> None:
    """Bring the slow part of a signal gently to zero at its first point, in place.

    Wind and birds lie far below the detector's band. They reach it only through the step that is left where a scan is
    cut off while they are away from zero, and that step puts a ripple of up to a percent on the whole spectrum.
    """
    count = round(_END_CM / step_cm)
    if not 2 * _HIGHEST_DEGREE <= count <= len(end) // 4:
        return
    basis, fade = _polynomials(count)
    terms = basis @ end[:count]
    left = end[:count] - terms @ basis
    limit = 4 * float(left @ left / count) ** 0.5
    # Terms that do not stand out would only carry a little of the light's own signal away.
    used = 1 + max((degree for degree, term in enumerate(terms.tolist()) if abs(term) > limit), default=0)
    end[:count] -= terms[:used] @ basis[:used] * fade


@lru_cache(maxsize=8)
def _polynomials(count: int) -> tuple[Floats, Floats]:
    orthonormal, _ = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), _HIGHEST_DEGREE))
    return orthonormal.T.copy(), smooth_step(np.linspace(1, 0, count))
