"""The verdict on one measurement (Shao et al. 2007)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from opftird.errors import UnusableError
from opftird.measurement import Measurement
from opftird.record import Reason
from opftird.screening.levels import (
    Levels,
    coarse_magnitude,
    harmless_index,
    line_growth,
    measure_levels,
    noise_level_index,
    signal_to_noise,
)
from opftird.screening.reference import Reference
from opftird.screening.settings import ScreeningSettings
from opftird.screening.spectrum_levels import (
    FEWEST_POINTS,
    LEAST_SOURCE_SHARE,
    SpectrumLevels,
    comparable,
    has_dark_bands,
    measure_spectrum,
    noise_growth,
    signal_share,
    source_share,
    spectrum_signal_to_noise,
)
from opftird.screening.spikes import burst_leak, find_dark_band, largest_spike
from opftird.spectra.prepare import adopt_spectrum
from opftird.spectra.sampling import LARGEST_CORRECTION, ROUNDING, ScanSampling, laser_correction, sampling_of
from opftird.spectra.settings import InstrumentSettings
from opftird.spectra.sweeps import Sweep, find_emptiness, split_sweeps

_HIGHEST_HIGHPASS = 0.75
"""Of the folding limit. A very slow mirror would otherwise leave nothing to measure."""
_LEAST_BURST_LEAK, _BURST_LEAK_FACTOR = 0.005, 4
"""Between the scans of one instrument, real or simulated, the leak varies by up to four times, but then under 0.002."""
_NOISY_REFERENCE = 3
_LINES_ALLOWANCE = 2.5
"""Between sound ratios of real open-path spectra, lines alone raised the seeming noise by up to 2.1 times."""


@dataclass(frozen=True)
class Verdict:
    reasons: tuple[Reason, ...] = ()
    centerburst_v: float | None = None
    nli: float | None = None
    flags: tuple[str, ...] = ()
    reference: Reference | None = None
    """The one to use for the next scan."""
    sweeps: tuple[Sweep, ...] = field(default=(), repr=False, compare=False)
    """Those that were judged, so that `prepare` need not find them again."""
    quieter: bool = False
    """The reference is noisier than this scan, by more than the noise limit would allow a scan to be."""
    signal_percent: float | None = None
    """A spectrum's light, as a percentage of the reference's."""


def screen(
    measurement: Measurement, reference: Reference | None, screening: ScreeningSettings, instrument: InstrumentSettings
) -> Verdict:
    """Give every reason that applies. Without a reference, a sound scan becomes it. Bad data never raise."""
    verdict = _screen(measurement, reference, screening, instrument)
    if "too_few_sweeps" not in measurement.flags:  # An ADC screens its sweeps before it co-adds them.
        return replace(verdict, reference=reference) if verdict.reasons else verdict
    few = Reason("too_few_sweeps", measurement.notes.get("sweeps", ""))
    return replace(verdict, reasons=(*verdict.reasons, few), reference=reference)


def _screen(
    measurement: Measurement, reference: Reference | None, screening: ScreeningSettings, instrument: InstrumentSettings
) -> Verdict:
    if emptiness := find_emptiness(measurement.y):
        return Verdict((Reason(*emptiness),), reference=reference)
    if measurement.kind == "other":
        detail = "it is neither an interferogram nor a spectrum against wavenumber"
        return Verdict((Reason("unusable", detail),), reference=reference)
    try:
        if measurement.kind != "interferogram":
            corrected = abs(laser_correction(measurement.acquisition, instrument) - 1) > ROUNDING
            verdict = _screen_spectrum(measurement, reference, screening, instrument)
            return replace(verdict, flags=verdict.flags + ("laser_corrected",) * corrected)
        sampling = sampling_of(measurement.acquisition, instrument)
    except UnusableError as error:
        return Verdict((Reason("settings_mismatch", str(error)),), reference=reference)
    try:
        sweeps = split_sweeps(measurement, instrument.volts_per_unit)
    except UnusableError as error:
        return Verdict((Reason("unusable", str(error)),), reference=reference)
    if not screening.enabled:
        centerburst_v = max(abs(float(sweep.volts[sweep.centerburst])) for sweep in sweeps)
        return Verdict((), centerburst_v, None, sampling.flags, reference, sweeps)
    scan = _as_reference(measurement, sweeps, sampling, screening, instrument)
    verdict = _judge(scan, sweeps, reference, screening)
    return replace(verdict, flags=sampling.flags + verdict.flags, sweeps=sweeps)


def _as_reference(
    measurement: Measurement,
    sweeps: Sequence[Sweep],
    sampling: ScanSampling,
    screening: ScreeningSettings,
    instrument: InstrumentSettings,
) -> Reference:
    folding = sampling.folding_wavenumber
    highpass = min(sampling.wavenumber_of(screening.highpass_hz or 0), _HIGHEST_HIGHPASS * folding)
    levels = tuple(measure_levels(sweep, highpass / folding) for sweep in sweeps)
    points, scale = len(measurement.y), instrument.volts_per_unit
    return Reference(measurement.time_utc, measurement.source, points, folding, highpass, scale, levels, None)


def _judge(scan: Reference, sweeps: Sequence[Sweep], reference: Reference | None, limits: ScreeningSettings) -> Verdict:
    if reference is None:
        return _judge_alone(scan, sweeps, limits)
    if not (reference.spectrum or _same_layout(scan, reference)):
        return _unlike(_judge_alone(scan, sweeps, limits), reference)
    # A stray spectrum that came first must not leave the interferograms without a reference.
    if reference.spectrum or not _same_settings(scan, reference):
        return _renewing(_judge_alone(scan, sweeps, limits), reference)
    pairs = list(zip(scan.sweeps, reference.sweeps, strict=True))
    nli = max(noise_level_index(*pair) for pair in pairs)
    dark_from = reference.dark_from_wavenumber or _own_dark_band(scan, sweeps)
    reasons = [*_centerburst_reasons(scan, reference, limits)]
    flags = [*_reference_flags(scan, reference, limits), *_spike_flags(dark_from, limits)]
    if limits.max_nli is not None and nli > limits.max_nli:
        if any(_is_noisy(own, usual, limits.max_nli) for own, usual in pairs):
            reasons.append(Reason("noise", f"nli {_over(nli, limits.max_nli)} is over {limits.max_nli:g}"))
        else:
            flags.append("nli_explained")
    # A centerburst that is too high may be clipped, and that is no second fault.
    clipped = any(reason.name == "high_centerburst" for reason in reasons)
    reasons += _spike_reasons(scan, sweeps, dark_from, limits, None if clipped else _allowed_leak(scan, reference))
    quieter = limits.max_nli is not None and max(1 / nli, _floor_ratio(scan, reference)) > limits.max_nli
    return Verdict(tuple(reasons), scan.centerburst_v, nli, tuple(flags), reference, quieter=quieter)


def _judge_alone(scan: Reference, sweeps: Sequence[Sweep], limits: ScreeningSettings) -> Verdict:
    dark_from = _own_dark_band(scan, sweeps)
    snr = min(
        signal_to_noise(coarse_magnitude(sweep, scan.folding_wavenumber), sweep, levels)
        for sweep, levels in zip(sweeps, scan.sweeps, strict=True)
    )
    noisy = snr < (limits.min_reference_snr or 0)
    reasons = [*_centerburst_reasons(scan, None, limits), *_snr_reasons(snr, limits)]
    reasons += _spike_reasons(scan, sweeps, dark_from, limits)
    flags = tuple(_spike_flags(dark_from, limits))
    if reasons or noisy:
        return Verdict(tuple(reasons), scan.centerburst_v, None, flags, None)
    leaks = [burst_leak(sweep, dark_from / scan.folding_wavenumber) for sweep in sweeps] if dark_from else []
    leak = max((one for one in leaks if one is not None), default=None)
    return Verdict((), scan.centerburst_v, 1.0, flags, replace(scan, dark_from_wavenumber=dark_from, burst_leak=leak))


def _snr_reasons(snr: float, limits: ScreeningSettings) -> Iterator[Reason]:
    if snr < (limits.min_reference_snr or 0) and limits.max_nli is not None:
        yield Reason(
            "noise", f"signal-to-noise {snr:.3g} is under {limits.min_reference_snr:g} (screening.min_reference_snr)"
        )


def _unlike(alone: Verdict, reference: Reference) -> Verdict:
    return replace(alone, nli=None, signal_percent=None, flags=("unlike_reference", *alone.flags), reference=reference)


def _renewing(alone: Verdict, reference: Reference) -> Verdict:
    renewed = alone.reference is not None
    return replace(alone, flags=alone.flags + ("new_reference",) * renewed, reference=alone.reference or reference)


def _screen_spectrum(
    measurement: Measurement, reference: Reference | None, limits: ScreeningSettings, instrument: InstrumentSettings
) -> Verdict:
    try:
        spectrum = adopt_spectrum(measurement, instrument)
    except UnusableError as error:
        return Verdict((Reason("unusable", str(error)),))
    if not limits.enabled or len(spectrum.values) < FEWEST_POINTS:
        return Verdict(flags=("spectrum_not_screened",), reference=reference)
    own = measure_spectrum(spectrum)
    scan = Reference(measurement.time_utc, measurement.source, len(spectrum.values), 0, 0, 1, (), None, spectrum=own)
    if reference is None:
        return _judge_spectrum_alone(scan, own, limits)
    if not (reference.spectrum and comparable(own, reference.spectrum) and _same_length(scan, reference)):
        return _unlike(_judge_spectrum_alone(scan, own, limits), reference)
    percent, growth = 100 * signal_share(own, reference.spectrum), noise_growth(own, reference.spectrum)
    nli, least_percent = 100 * growth / percent, limits.min_signal_percent or 0
    # Beside this scan the reference would be rejected, and not for its gain: the beam was blocked then.
    outshines = percent * least_percent > 100**2 and nli < 0.5
    if outshines and (alone := _judge_spectrum_alone(scan, own, limits)).reference:
        return _renewing(alone, reference)
    allowance = 1 if has_dark_bands(reference.spectrum) else _LINES_ALLOWANCE
    reasons, flags = [*_source_reasons(own, limits)], [*_age_flags(scan, reference, limits)]
    if percent < least_percent:
        detail = f"signal {_over(percent, least_percent)} % of the reference is under {least_percent:g}"
        reasons = [Reason("low_signal", detail)]
    if limits.max_nli is not None and nli > limits.max_nli:
        if growth > limits.max_nli * allowance:
            reasons.append(Reason("noise", f"nli {_over(nli, limits.max_nli)} is over {limits.max_nli:g}"))
        elif not reasons:
            flags.append("nli_explained")
    if max(growth, nli) < 1 / _NOISY_REFERENCE:
        flags.append("noisy_reference")
    quieter = limits.max_nli is not None and max(growth, nli) * limits.max_nli * allowance < 1
    return Verdict(tuple(reasons), None, nli, tuple(flags), reference, quieter=quieter, signal_percent=percent)


def _judge_spectrum_alone(scan: Reference, levels: SpectrumLevels, limits: ScreeningSettings) -> Verdict:
    snr = spectrum_signal_to_noise(levels)
    reasons = (*_source_reasons(levels, limits), *_snr_reasons(snr, limits))
    if reasons or snr < (limits.min_reference_snr or 0):
        return Verdict(reasons)
    return Verdict(nli=1.0, reference=scan, signal_percent=100.0)


def _source_reasons(levels: SpectrumLevels, limits: ScreeningSettings) -> Iterator[Reason]:
    share = source_share(levels)
    if limits.min_signal_percent is not None and share is not None and share < LEAST_SOURCE_SHARE:
        whole = "that near 1000 cm-1" if levels.kind == "single_beam" else "the background's"
        detail = f"the light from 2500 to 3000 cm-1 is {share:.1%} of {whole}, under {LEAST_SOURCE_SHARE:.0%}"
        yield Reason("low_signal", f"{detail}, so the source is not seen")


def _same_length(scan: Reference, reference: Reference) -> bool:
    return abs(scan.points / reference.points - 1) < 0.01


def _same_layout(scan: Reference, reference: Reference) -> bool:
    return (
        len(scan.sweeps) == len(reference.sweeps)
        and _same_length(scan, reference)
        and abs(scan.folding_wavenumber / reference.folding_wavenumber - 1) < 2 * LARGEST_CORRECTION
    )


def _same_settings(scan: Reference, reference: Reference) -> bool:
    """Levels in other volts, or behind another high-pass, cannot be compared."""
    moved = abs(scan.highpass_wavenumber - reference.highpass_wavenumber)
    return scan.volts_per_unit == reference.volts_per_unit and moved <= 0.1 * reference.highpass_wavenumber


def _own_dark_band(scan: Reference, sweeps: Sequence[Sweep]) -> float | None:
    fraction = find_dark_band(coarse_magnitude(sweeps[0], scan.folding_wavenumber))
    return fraction and fraction * scan.folding_wavenumber


def _is_noisy(scan: Levels, reference: Levels, max_nli: float) -> bool:
    """An index over its limit is excused only if the noise floor has not risen, and harmless causes account for it."""
    nli = noise_level_index(scan, reference)
    # With no dark band, even the quietest part of the spectrum holds some lines.
    floor_rose = scan.floor_sd_v > max_nli * reference.floor_sd_v * max(line_growth(scan, reference), 1)
    return nli > max_nli and (floor_rose or nli > max_nli * harmless_index(scan, reference))


def _centerburst_reasons(scan: Reference, reference: Reference | None, limits: ScreeningSettings) -> Iterator[Reason]:
    weakest, strongest = min(levels.centerburst_v for levels in scan.sweeps), scan.centerburst_v
    scales = [(1.0, "V", limits.min_centerburst_v, limits.max_centerburst_v)]
    if reference is not None:
        percent = 100 / reference.centerburst_v
        scales.append((percent, "% of the reference", limits.min_centerburst_percent, limits.max_centerburst_percent))
    under = [
        f"{_over(weakest * scale, low)} {unit} is under {low:g}"
        for scale, unit, low, _ in scales
        if low is not None and weakest * scale < low
    ]
    over = [
        f"{_over(strongest * scale, high)} {unit} is over {high:g}"
        for scale, unit, _, high in scales
        if high is not None and strongest * scale > high
    ]
    if under:
        yield Reason("low_centerburst", "centerburst " + ", and ".join(under))
    if over:
        counts = " (if the file holds counts, set instrument.volts_per_unit)" if strongest > 50 else ""
        yield Reason("high_centerburst", "centerburst " + ", and ".join(over) + counts)


def _allowed_leak(scan: Reference, reference: Reference) -> float | None:
    """Distortion grows faster than the signal, so a scan that is brighter than the reference may leak more."""
    if reference.burst_leak is None:
        return None
    brighter = max(scan.centerburst_v / reference.centerburst_v, 1)
    return max(_LEAST_BURST_LEAK, _BURST_LEAK_FACTOR * reference.burst_leak) * brighter**2


def _spike_reasons(
    scan: Reference,
    sweeps: Sequence[Sweep],
    dark_from_wavenumber: float | None,
    limits: ScreeningSettings,
    allowed_leak: float | None = None,
) -> Iterator[Reason]:
    if limits.max_spike_sd is None or dark_from_wavenumber is None:
        return
    spikes = [largest_spike(sweep, dark_from_wavenumber / scan.folding_wavenumber, allowed_leak) for sweep in sweeps]
    index, spike = max(enumerate(spikes), key=lambda entry: entry[1].size_sd)
    if spike.size_sd > limits.max_spike_sd:
        point = spike.point + index * (scan.points - len(sweeps[0].volts))
        size = _over(spike.size_sd, limits.max_spike_sd)
        yield Reason("spike", f"spike of {size} sd at point {point} is over {limits.max_spike_sd:g}")


def _spike_flags(dark_from_wavenumber: float | None, limits: ScreeningSettings) -> Iterator[str]:
    if limits.max_spike_sd is not None and dark_from_wavenumber is None:
        yield "no_spike_test"


def _age_flags(scan: Reference, reference: Reference, limits: ScreeningSettings) -> Iterator[str]:
    days = limits.max_reference_age_days
    if (
        days
        and scan.time_utc
        and reference.time_utc
        and (scan.time_utc - reference.time_utc).total_seconds() > days * 86400
    ):
        yield "stale_reference"


def _reference_flags(scan: Reference, reference: Reference, limits: ScreeningSettings) -> Iterator[str]:
    yield from _age_flags(scan, reference, limits)
    if _floor_ratio(scan, reference) > _NOISY_REFERENCE:
        yield "noisy_reference"


def _floor_ratio(scan: Reference, reference: Reference) -> float:
    """How many times noisier the reference is, unless a higher gain explains it."""
    own, usual = scan.sweeps[0], reference.sweeps[0]
    return usual.floor_sd_v / own.floor_sd_v / max(usual.centerburst_v / own.centerburst_v, 1)


def _over(value: float, limit: float) -> str:
    """Three figures, or as many more as it takes to tell the value from its limit."""
    if value >= 1000:
        return f"{value:.0f}"
    return next((text for n in range(3, 9) if float(text := f"{value:.{n}g}") != limit), repr(value))
