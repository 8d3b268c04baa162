"""The cost of screening a scan and of making its spectrum, in transforms. Run: python -m benchmarks.spectrum"""

import time
from collections.abc import Callable

import numpy as np
import scipy.fft
from threadpoolctl import threadpool_limits

from opftird.screening.screen import screen
from opftird.screening.settings import ScreeningSettings
from opftird.simulator.instrument import Spectrometer, simulate_scan
from opftird.spectra.prepare import make_preparation, prepare
from opftird.spectra.settings import InstrumentSettings, SpectrumSettings


def best_ms(work: Callable[[], object]) -> float:
    """The least CPU time in several rounds, since other work on the machine only adds."""
    rounds = []
    for _ in range(10):
        start = time.process_time()
        for _ in range(20):
            work()
        rounds.append((time.process_time() - start) * 1e3 / 20)
    return min(rounds)


def report(name: str, spectrometer: Spectrometer, transform_ms: float) -> None:
    scan, limits, instrument = simulate_scan(spectrometer), ScreeningSettings(), InstrumentSettings()
    reference = screen(scan, None, limits, instrument).reference
    preparation = make_preparation(instrument, SpectrumSettings(), simulate_scan(spectrometer, brightness=0))
    screening = best_ms(lambda: screen(scan, reference, limits, instrument)) / transform_ms
    spectrum = best_ms(lambda: prepare(preparation, scan)) / transform_ms
    print(f"{name}, {spectrometer.points} points: screening {screening:.2f} transforms, spectrum {spectrum:.2f}")


def main() -> None:
    values = np.random.default_rng(0).random(262_144)
    transform_ms = best_ms(lambda: scipy.fft.rfft(values))
    print(f"one transform of 262,144 points: {transform_ms:.2f} ms")
    report("double-sided", Spectrometer(stray_light=0.03), transform_ms)
    report("single-sided", Spectrometer(stray_light=0.03, centerburst_at=512), transform_ms)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
