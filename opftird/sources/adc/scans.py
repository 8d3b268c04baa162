"""From an ADC's bytes to co-added scans."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opftird.measurement import HELIUM_NEON_WAVENUMBER, Acquisition, Floats, Measurement
from opftird.screening.screen import screen
from opftird.screening.settings import ScreeningSettings
from opftird.sources.adc.coadd import SweepMean, co_add, tell_directions
from opftird.sources.adc.fringes import MIN_SAMPLES_PER_FRINGE, Resampler
from opftird.sources.adc.samples import UNSTEADY, Decoder, FrameLayout
from opftird.sources.adc.settings import AdcSettings
from opftird.sources.adc.sweeps import RawSweep, SweepCutter
from opftird.sources.live import OutageError
from opftird.spectra.sampling import USUAL_SCAN_RATE_HZ
from opftird.spectra.settings import InstrumentSettings

USUAL_SAMPLE_RATE_HZ = 200_000.0


class CoaddedScan(NamedTuple):
    measurement: Measurement
    time_s: float
    """When its first sweep began to arrive."""
    dropped: str
    """Which sweeps were left out, in words."""


class ScanMaker:
    def __init__(
        self, layout: FrameLayout, settings: AdcSettings, instrument: InstrumentSettings, screening: ScreeningSettings
    ) -> None:
        self._settings, self._instrument, self._screening = settings, instrument, screening
        self.sample_rate_hz = layout.sample_rate_hz or settings.sample_rate_hz or USUAL_SAMPLE_RATE_HZ
        self.scan_rate_hz = instrument.scan_rate_hz or USUAL_SCAN_RATE_HZ
        self._points_per_fringe = instrument.samples_per_fringe or 1.0
        self.steady = False
        """The last bytes held points of a steadily moving mirror."""
        self._resampler = None if settings.laser_channel is None else self._new_resampler()
        self._step = round(2 / self._points_per_fringe) if self._resampler else 1
        self._decoder, self._cutter = Decoder(layout), SweepCutter(settings, self._step)
        self._sweeps: list[RawSweep] = []

    def _new_resampler(self) -> Resampler:
        samples_per_fringe = self.sample_rate_hz / self.scan_rate_hz
        if not MIN_SAMPLES_PER_FRINGE <= samples_per_fringe <= 2000:
            raise OutageError(
                f"{self.sample_rate_hz:g} samples a second give {samples_per_fringe:.3g} for each fringe, where"
                f" {MIN_SAMPLES_PER_FRINGE} to 2000 are needed; check source.sample_rate_hz and instrument.scan_rate_hz"
            )
        if self._points_per_fringe not in (2, 1, 0.5, 0.25):
            raise OutageError("with a laser channel, instrument.samples_per_fringe must be 2, 1, 0.5 or 0.25")
        return Resampler(samples_per_fringe, self._points_per_fringe)

    def feed(self, received: bytes, time_s: float, *, overrun: bool = False) -> list[CoaddedScan]:
        points = self._decoder.decode(received, overrun=overrun)
        if self._resampler:
            points = self._resampler.resample(points)
        # Noise in place of fringes makes crossings too, but few steady ones.
        self.steady = int(np.count_nonzero(points.marks & UNSTEADY)) < 0.1 * len(points.marks)
        return self._scans_from(self._cutter.feed(points, time_s))

    def finish(self) -> list[CoaddedScan]:
        """Where the stream breaks off, what is left makes a last scan if it has sweeps enough."""
        scans = self._scans_from(self._cutter.finish())
        if len(self._sweeps) >= self._passes(self._settings.fewest_sweeps):
            scans.append(self._scan(self._sweeps))
        self._sweeps, self._cutter = [], SweepCutter(self._settings, self._step)
        return scans

    def _passes(self, sweeps: int) -> int:
        return sweeps if self._settings.one_way else 2 * sweeps

    def _scans_from(self, sweeps: list[RawSweep]) -> list[CoaddedScan]:
        self._sweeps += sweeps
        scans, passes = [], self._passes(self._settings.sweeps)
        while len(self._sweeps) >= passes:
            scans.append(self._scan(self._sweeps[:passes]))
            del self._sweeps[:passes]
        return scans

    def _scan(self, sweeps: list[RawSweep]) -> CoaddedScan:
        settings = self._settings
        directions = tell_directions(sweeps)
        wanted = {"forward": [True], "reverse": [False], "both": [True, False]}[settings.co_add]
        sums = [self._sum(sweeps, directions, forward=forward) for forward in wanted]
        used, causes = min(one.used for one in sums), Counter(cause for one in sums for cause in one.dropped)
        dropped = "; ".join(f"{count} × {cause}" for cause, count in causes.most_common())
        summary = f"{used} of {settings.sweeps} sweeps were sound, and {settings.fewest_sweeps} are needed"
        # Two sweeps lie end to end in the order of time, as instruments store them.
        volts = np.concatenate([sums[0].volts, *(one.volts[::-1] for one in sums[1:])])
        measurement = replace(
            self._measurement(volts, sum(one.used for one in sums), two_sweeps=len(sums) == 2),
            flags=("too_few_sweeps",) if used < settings.fewest_sweeps else (),
            notes={"sweeps": f"{summary} ({dropped})" if dropped else summary},
        )
        return CoaddedScan(measurement, sweeps[0].time_s, dropped)

    def _sum(self, sweeps: list[RawSweep], directions: list[bool], *, forward: bool) -> SweepMean:
        chosen = [sweep for sweep, direction in zip(sweeps, directions, strict=True) if direction == forward]
        if not chosen:
            return SweepMean(
                np.zeros(self._settings.points), 0, ["the wrong direction; check source.direction_channel"]
            )
        return co_add(chosen, self._settings, self._screening, self._judge, forward=forward)

    def _judge(self, sweep_v: Floats) -> str | None:
        # One sweep is noisier than a scan may be, so its noise is held against its fellows instead.
        limits = self._screening.model_copy(update={"max_nli": None})
        verdict = screen(self._measurement(sweep_v, 1), None, limits, self._instrument)
        return " and ".join(reason.name for reason in verdict.reasons) or None

    def _measurement(self, volts: Floats, sweeps: int, *, two_sweeps: bool = False) -> Measurement:
        acquisition = Acquisition(scan_rate_hz=self.scan_rate_hz, two_sweeps=two_sweeps, scans=sweeps)
        if self._resampler:
            laser = self._instrument.laser_wavenumber or HELIUM_NEON_WAVENUMBER
            acquisition = replace(acquisition, laser_wavenumber=laser, folding_wavenumber=laser / self._step)
        y = (volts / self._instrument.volts_per_unit).astype(np.float32)
        return Measurement("", "interferogram", y, 0, len(y) - 1, acquisition=acquisition)
