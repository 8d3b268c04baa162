"""From a measurement to the corrected single beam that the models read."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from opftird.errors import UnusableError
from opftird.measurement import Floats, LineShape, Measurement, Spectrum
from opftird.spectra.mertz import Transform, single_beam
from opftird.spectra.noise import dark_noise, quieten
from opftird.spectra.nonlinearity import estimate_nonlinearity, linearize
from opftird.spectra.sampling import laser_correction, sampling_of
from opftird.spectra.settings import InstrumentSettings, SpectrumSettings
from opftird.spectra.sweeps import Sweep, choose_reach, find_emptiness, split_sweeps, steady_reach

MODEL_ZERO_FILL = 2
"""Enough to interpolate lines well. More adds points, and no information."""
HIGHEST_ABSORBANCE = 6.0
_ANALYTICAL = (750, 4000)
_LARGEST_TRANSFORM = 2**22


@dataclass(frozen=True, eq=False)
class Preparation:
    """How one site's scans are treated."""

    instrument: InstrumentSettings
    settings: SpectrumSettings
    stray_light: Measurement | None = None
    blackbody: Measurement | None = None
    usual_reach: int | None = None
    """Points after the centerburst that one of the site's own scans could spare."""
    _unwanted: dict[object, tuple[Floats, Floats | None]] = field(default_factory=dict, init=False, repr=False)
    """Stray light plus emission, and the stray light alone, by grid."""


def make_preparation(
    instrument: InstrumentSettings,
    settings: SpectrumSettings,
    stray_light: Measurement | None = None,
    blackbody: Measurement | None = None,
    background: Measurement | None = None,
) -> Preparation:
    """Check the scans to subtract. They, or else the background, also pin the line shape of single-sided scans."""
    plain = Preparation(instrument, settings)
    for name, scan in (("stray_light", stray_light), ("blackbody", blackbody)):
        try:
            if scan is not None and prepare(plain, scan).kind != "single_beam":
                raise UnusableError(f"it holds {scan.kind}, and must be an interferogram or a single beam")
        except UnusableError as error:
            raise UnusableError(f"spectrum.{name}: {scan and scan.source}: {error}") from error
    example = next((m for m in (stray_light, blackbody, background) if m and m.kind == "interferogram"), None)
    usual_reach = steady_reach(split_sweeps(example)) if example else None
    return Preparation(instrument, settings, stray_light, blackbody, usual_reach)


def prepare(
    preparation: Preparation,
    measurement: Measurement,
    *,
    subtract: bool = True,
    zero_fill: int = MODEL_ZERO_FILL,
    sweeps: tuple[Sweep, ...] = (),
) -> Spectrum:
    """The corrected spectrum, or `UnusableError`.

    An interferogram gives a single beam in volts per cm⁻¹, from 0 to the folding limit. Its `diagnostics` hold
    `nonlinearity`, the share of the centerburst that the detector lost, where a dark band revealed it. Without
    `subtract`, as for a short-path background, stray light and emission stay in. `sweeps` are the measurement's own,
    where screening has found them already.
    """
    if not sweeps and (emptiness := find_emptiness(measurement.y)):
        raise UnusableError(emptiness[1])
    if measurement.kind == "interferogram":
        spectrum = _transform(preparation, measurement, zero_fill, sweeps)
    else:
        spectrum = adopt_spectrum(measurement, preparation.instrument)
    if not subtract or (preparation.stray_light is None and preparation.blackbody is None):
        return spectrum
    unwanted, stray_light = _unwanted_light(preparation, measurement, spectrum)
    return replace(spectrum, values=spectrum.values - unwanted, stray_light=stray_light)


def preparation_flags(preparation: Preparation, measurement: Measurement, spectrum: Spectrum) -> tuple[str, ...]:
    """What the record must say about a prepared spectrum."""
    wanted = preparation.settings.correct_nonlinearity and measurement.kind == "interferogram"
    return ("nonlinearity_unknown",) if wanted and "nonlinearity" not in spectrum.diagnostics else ()


def spectrum_as_filed(measurement: Measurement) -> Spectrum:
    """The spectrum by the settings that the file itself names, and by the defaults for the rest. Nothing is mended."""
    filed, default = measurement.acquisition, SpectrumSettings()
    named = {
        "apodization": filed.apodization or default.apodization,
        "phase_resolution_wavenumber": filed.phase_resolution_wavenumber or default.phase_resolution_wavenumber,
        "correct_nonlinearity": False,
    }
    preparation = Preparation(InstrumentSettings(), default.model_copy(update=named))
    affordable = min(16, _LARGEST_TRANSFORM // max(len(measurement.y), 1))
    return prepare(preparation, measurement, zero_fill=max(min(filed.zero_fill or default.zero_fill, affordable), 1))


def absorbance(single_beam: Spectrum, background: Spectrum) -> Spectrum:
    """−log₁₀ of the ratio, on the single beam's grid. Where either has no light, it is `HIGHEST_ABSORBANCE`."""
    incident = _on_grid(background, single_beam)
    ratio = np.divide(single_beam.values, incident, out=np.zeros_like(single_beam.values), where=incident > 0)
    values = -np.log10(np.maximum(ratio, 10**-HIGHEST_ABSORBANCE))
    return replace(single_beam, kind="absorbance", values=values, noise=None, stray_light=None)


def _transform(
    preparation: Preparation, measurement: Measurement, zero_fill: int, sweeps: tuple[Sweep, ...]
) -> Spectrum:
    instrument, settings = preparation.instrument, preparation.settings
    sampling = sampling_of(measurement.acquisition, instrument)
    folding = sampling.folding_wavenumber
    sweeps = sweeps or split_sweeps(measurement, instrument.volts_per_unit)
    set_points, filed_points = (
        cm and cm / sampling.step_cm for cm in (instrument.max_opd_cm, measurement.acquisition.max_opd_cm)
    )
    reach = choose_reach(sweeps, set_points, filed_points, preparation.usual_reach)
    transform = Transform(folding, reach, settings.apodization, zero_fill, settings.phase_resolution_wavenumber)
    diagnostics: dict[str, float] = {}
    if settings.correct_nonlinearity:
        sweeps, diagnostics = _linearize(sweeps, folding)
    beams = [single_beam(sweep, transform) for sweep in sweeps]
    values = beams[0] if len(beams) == 1 else (beams[0] + beams[1]) / 2
    step = transform.step_wavenumber
    line_shape = LineShape(settings.apodization, reach * sampling.step_cm)
    return Spectrum("single_beam", 0.0, step, values, line_shape, dark_noise(values, 0.0, step), diagnostics)


def _linearize(sweeps: Iterable[Sweep], folding_wavenumber: float) -> tuple[tuple[Sweep, ...], dict[str, float]]:
    mended, lost = [], []
    for sweep in sweeps:
        a = estimate_nonlinearity(sweep, folding_wavenumber)
        mended.append(sweep if a is None else replace(sweep, volts=linearize(sweep.volts, a)))
        lost += [] if a is None else [a * float(sweep.volts[sweep.centerburst])]
    return tuple(mended), {"nonlinearity": sum(lost) / len(lost)} if len(lost) == len(mended) else {}


def _unwanted_light(preparation: Preparation, measurement: Measurement, like: Spectrum) -> tuple[Floats, Floats | None]:
    key = (measurement.kind, like.first_wavenumber, like.step_wavenumber, len(like.values), like.line_shape)
    light = preparation._unwanted.get(key)
    if light is None:
        settings = preparation.settings
        parts = {}
        for name, scan, scale in (
            ("stray_light", preparation.stray_light, settings.stray_light_scale),
            ("blackbody", preparation.blackbody, settings.blackbody_scale),
        ):
            if scan is not None:
                _refuse_unlike(name, scan, scale, measurement)
                beam = _beam_to_subtract(preparation, scan, like)
                _refuse_narrower(name, beam, like)
                parts[name] = ((scale or 1) * _on_grid(beam, like)).astype(np.float32)
        light = np.sum(list(parts.values()), axis=0), parts.get("stray_light")
        if len(preparation._unwanted) >= 8:
            preparation._unwanted.clear()
        preparation._unwanted[key] = light
    return light


def _refuse_unlike(name: str, scan: Measurement, scale: float | None, measurement: Measurement) -> None:
    if measurement.kind not in ("interferogram", "single_beam"):
        raise UnusableError(f"it holds {measurement.kind}, from which spectrum.{name} cannot be subtracted. Remove it.")
    if scan.kind != measurement.kind and scale is None:
        raise UnusableError(
            f"of this scan and spectrum.{name}, only one is an interferogram, so their scales are unrelated. "
            f"Give both in one form, or set spectrum.{name}_scale (1 for a spectrum that opftird wrote)."
        )


def _refuse_narrower(name: str, beam: Spectrum, like: Spectrum) -> None:
    """Where it has no values nothing is subtracted, so it must cover the range that gases are measured in."""
    first, last = max(like.first_wavenumber, _ANALYTICAL[0]), min(like.last_wavenumber, _ANALYTICAL[1])
    if beam.first_wavenumber > first + 10 or beam.last_wavenumber < last - 10:
        raise UnusableError(
            f"spectrum.{name} covers only {beam.first_wavenumber:.0f} to {beam.last_wavenumber:.0f} cm-1, and must "
            f"cover {first:.0f} to {last:.0f}. Save it with the range of the other scans."
        )


def _beam_to_subtract(preparation: Preparation, scan: Measurement, like: Spectrum) -> Spectrum:
    """Each scan has its own phase and non-linearity, so single beams are subtracted (TO-16 8.6.4)."""
    instrument = preparation.instrument
    if scan.kind == "interferogram":
        instrument = instrument.model_copy(update={"max_opd_cm": None})
        scan = replace(scan, acquisition=replace(scan.acquisition, max_opd_cm=like.line_shape.max_opd_cm))
    return quieten(prepare(Preparation(instrument, preparation.settings), scan))


def _on_grid(spectrum: Spectrum, like: Spectrum) -> Floats:
    """Interpolated, and zero beyond the spectrum's ends."""
    own, wanted = ((s.first_wavenumber, s.step_wavenumber, len(s.values)) for s in (spectrum, like))
    if own == wanted:
        return spectrum.values
    grid, half_step = like.wavenumbers, spectrum.step_wavenumber / 2
    covered = (grid > spectrum.first_wavenumber - half_step) & (grid < spectrum.last_wavenumber + half_step)
    return np.where(covered, np.interp(grid, spectrum.wavenumbers, spectrum.values), 0.0)


def adopt_spectrum(measurement: Measurement, instrument: InstrumentSettings) -> Spectrum:
    """A spectrum that the instrument's software made, on an even, ascending grid, with transmittance as a fraction."""
    kind: Literal["single_beam", "absorbance", "transmittance"]
    match measurement.kind:
        case "single_beam" | "absorbance" | "transmittance" as kind:
            first, step, values = _on_even_grid(measurement)
        case _:
            raise UnusableError("it is no interferogram, single beam, absorbance or transmittance against wavenumber")
    acquisition = measurement.acquisition
    stretch = laser_correction(acquisition, instrument)
    # Where the background is dark, a fraction is noise over noise, which is over 2 at 15 % of the points.
    if kind == "transmittance" and np.quantile(values, 0.8) > 2:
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
