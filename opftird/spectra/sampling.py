"""How a scan was sampled: what the file says, reconciled with what the settings say."""

from dataclasses import dataclass

from opftird.errors import UnusableError
from opftird.measurement import HELIUM_NEON_WAVENUMBER, Acquisition
from opftird.spectra.settings import InstrumentSettings

USUAL_SCAN_RATE_HZ = 20_000.0
LARGEST_CORRECTION = 1e-3
"""Alignment, the field of view and air against vacuum move the scale by less. More means another instrument."""
ROUNDING = 5e-6
"""Logs round the laser's wavenumber to whole numbers."""


@dataclass(frozen=True)
class ScanSampling:
    laser_wavenumber: float
    folding_wavenumber: float
    scan_rate_hz: float
    flags: tuple[str, ...] = ()

    @property
    def step_cm(self) -> float:
        return 1 / (2 * self.folding_wavenumber)

    def wavenumber_of(self, frequency_hz: float) -> float:
        """Where a disturbance shows in the spectrum (Shao et al. 2007, eq. 1)."""
        return self.laser_wavenumber * frequency_hz / self.scan_rate_hz


def sampling_of(acquisition: Acquisition, instrument: InstrumentSettings) -> ScanSampling:
    """The settings fill the file's gaps and may refine its laser. Where they contradict it, raise `UnusableError`."""
    correction = laser_correction(acquisition, instrument)
    laser = instrument.laser_wavenumber or acquisition.laser_wavenumber or HELIUM_NEON_WAVENUMBER
    flags: tuple[str, ...] = ("laser_corrected",) if abs(correction - 1) > ROUNDING else ()
    if acquisition.folding_wavenumber:
        folding = acquisition.folding_wavenumber * correction
        _refuse_other_sampling(2 * folding / laser, instrument)
    else:
        folding = laser * (instrument.samples_per_fringe or 1) / 2
        flags += () if instrument.samples_per_fringe else ("assumed_sampling",)
    return ScanSampling(
        laser, folding, instrument.scan_rate_hz or acquisition.scan_rate_hz or USUAL_SCAN_RATE_HZ, flags
    )


def laser_correction(acquisition: Acquisition, instrument: InstrumentSettings) -> float:
    """The factor by which the settings stretch the file's wavenumber scale."""
    filed = acquisition.laser_wavenumber
    if instrument.laser_wavenumber is None:
        return 1.0
    if acquisition.folding_wavenumber:
        # The folding limit is the laser times a simple ratio, and is often stated to more figures.
        implied = _laser_behind(acquisition.folding_wavenumber, filed or instrument.laser_wavenumber)
        filed = implied if filed is None or abs(implied / filed - 1) < LARGEST_CORRECTION else filed
    if filed is None:
        return 1.0
    if abs(instrument.laser_wavenumber / filed - 1) > LARGEST_CORRECTION:
        raise UnusableError(
            f"the file's laser is at {filed:.2f} cm-1, and instrument.laser_wavenumber is "
            f"{instrument.laser_wavenumber:.2f}, over {LARGEST_CORRECTION:.1%} away. Correct or remove that setting."
        )
    return instrument.laser_wavenumber / filed


def _laser_behind(folding_wavenumber: float, near_wavenumber: float) -> float:
    ratio = near_wavenumber / folding_wavenumber
    return folding_wavenumber * (round(ratio) if ratio > 0.75 else 1 / round(1 / ratio))


def _refuse_other_sampling(filed: float, instrument: InstrumentSettings) -> None:
    stated = instrument.samples_per_fringe
    if stated is not None and abs(stated / filed - 1) > 0.02:
        raise UnusableError(
            f"the file has {filed:.3g} points for each fringe, and instrument.samples_per_fringe is {stated:g}. "
            "Correct or remove that setting."
        )
