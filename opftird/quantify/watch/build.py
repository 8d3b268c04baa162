"""Building the watch from the library and the site's scans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.library import Library
from opftird.measurement import Floats, Spectrum
from opftird.quantify.bias import relative_density
from opftird.quantify.fit.windows import MID_INFRARED
from opftird.quantify.linear.examples import WATER
from opftird.quantify.survey import ScanSurvey
from opftird.quantify.watch.bands import LINE_POINTS, line_heights, runs_of_lines
from opftird.quantify.watch.explain import (
    FOUND_SDS,
    NAMED_SDS,
    Explanation,
    depth_of,
    explain,
    explain_depth,
    local_noise,
)
from opftird.quantify.watch.model import BASELINE_WAVENUMBER, Watch
from opftird.quantify.watch.patterns import UsualAir, air_patterns, clear_pieces, growth_of
from opftird.record import Air

_MOST_SCANS = 20
"""Their mean adds only 3 % to the noise of a scan."""
_STEP_WIDTHS = 0.8
"""The most that points lie apart, in units of one over the path difference. Closer ones share their noise."""
_NOISIEST = 0.03
"""A point counts as lit if its noise is under this part of its light, and its light over this part of the most."""
_FEWEST_POINTS = 100
"""With fewer, the patterns of the air and the baseline leave too little to judge."""
_STEADY = 0.1
"""The columns of CO2, CH4 and N2O in ordinary air vary by less than this part. A plume varies by more."""


@dataclass(frozen=True)
class BuiltWatch:
    watch: Watch | None = None
    report: Mapping[str, Any] | None = None
    """For the summary: the `ranges` that are watched, and `limits_ppm`, the least that is named of each gas that is
    not expected. That is `None` for a gas with no band in those ranges."""
    notes: tuple[str, ...] = ()


def build_watch(library: Library, survey: ScanSurvey) -> BuiltWatch:
    """There is no watch where too little of the spectrum has light."""
    count = min(len(survey.scans), _MOST_SCANS)
    spectra = [survey.scans[round(at)].spectrum for at in np.linspace(0, len(survey.scans) - 1, count)]
    usual_air = _usual_air(library, survey)
    watch = _plain_watch(usual_air, spectra)
    if watch is None:
        return BuiltWatch()
    watch, steady = _with_steady_gases(watch, survey)
    found = [explain(watch, spectrum) for spectrum in spectra]
    lines, notes = _unknown_lines(watch, steady, found)
    watch = replace(
        watch,
        usual=watch.usual + np.median([one.residual for one in found], axis=0) - lines,
        usual_sd=np.median([one.sd for one in found], axis=0),
    )
    stretches = np.split(watch.wavenumbers, np.flatnonzero(np.diff(watch.wavenumbers) > BASELINE_WAVENUMBER) + 1)
    ranges = [[round(one[0]), round(one[-1])] for one in stretches]
    return BuiltWatch(watch, {"ranges": ranges, "limits_ppm": _limits_ppm(watch, spectra, usual_air.air)}, notes)


def _usual_air(library: Library, survey: ScanSurvey) -> UsualAir:
    model = survey.model
    assert model.optics, "the fit has learnt from these scans"
    names = [name for name in library.gases if name in USUAL_PPM or name in model.listed.values()]
    ppm = {name: max(float(survey.fitted_ppm(name).mean()), 0) for name in names}
    air = Air(*np.mean([(fit.temperature_c, fit.pressure_hpa) for fit in survey.fits], axis=0).tolist())
    return UsualAir(library, model.path_length_m, air, ppm, model.optics)


def _plain_watch(air: UsualAir, spectra: Sequence[Spectrum]) -> Watch | None:
    """With the mean of the scans as the usual spectrum, whatever that holds."""
    like, band = spectra[0], spectra[0].band(*MID_INFRARED)
    index = np.arange(band.start, band.stop, max(int(_STEP_WIDTHS / air.optics.max_opd_cm / like.step_wavenumber), 1))
    if len(index) < _FEWEST_POINTS:
        return None
    depths = np.array([depth_of(spectrum.values[index], spectrum) for spectrum in spectra])
    usual = depths.mean(axis=0)
    noise = np.median([local_noise(depth - usual, usual) for depth in depths], axis=0)
    lit = np.flatnonzero((noise < _NOISIEST) & (usual < np.percentile(usual, 10) - np.log(_NOISIEST)))
    pieces = clear_pieces(air, like.wavenumbers[index[lit]])
    if sum(len(piece.points) for piece in pieces) < _FEWEST_POINTS:
        return None
    kept = lit[np.concatenate([piece.points for piece in pieces])]
    expected = [name for name in air.ppm if name != WATER]
    names = (*expected, *(name for name in air.library.gases if name not in air.ppm))
    growth, depths_per_ppm = growth_of(air, pieces, names)
    return Watch(
        index=index[kept],
        wavenumbers=like.wavenumbers[index[kept]],
        usual=usual[kept],
        usual_lines=np.concatenate([piece.lines for piece in pieces]),
        usual_sd=noise[kept],
        air=air_patterns(air, pieces, noise[kept]),
        gases=names,
        expected=len(expected),
        growth=growth,
        ppm_per_depth=relative_density(air.air) / depths_per_ppm,
        usual_amounts=np.array([air.ppm.get(name, 0) for name in names]) * depths_per_ppm,
        usual_amount_sds=np.zeros(len(names)),
    )


def _with_steady_gases(watch: Watch, survey: ScanSurvey) -> tuple[Watch, Explanation]:
    """Explain the usual spectrum itself. A faint gas in it counts only if the fit has named it in most scans too."""
    # The optics have bands of their own, as wide as a gas's, so here a gas must show by its finer detail.
    alone = replace(watch, usual=watch.usual_lines, knot_wavenumber=BASELINE_WAVENUMBER / 3)
    steady = explain_depth(alone, watch.usual, doubted_lines=watch.usual_lines)
    shares = np.mean([[name in fit.findings.unexpected_ppm for name in watch.gases] for fit in survey.fits], axis=0)
    held = steady.amounts > np.where(shares > 0.5, FOUND_SDS, NAMED_SDS) * steady.sds
    held[: watch.expected] = False
    return replace(
        watch,
        usual_lines=watch.usual_lines + steady.gases[held].sum(axis=0),
        usual_amounts=np.where(held, steady.amounts, watch.usual_amounts),
        usual_amount_sds=np.where(held, steady.sds, 0),
    ), steady


def _unknown_lines(watch: Watch, steady: Explanation, found: Sequence[Explanation]) -> tuple[Floats, tuple[str, ...]]:
    """The lines of an unknown gas that the scans hold, and a note on those that are rather a gap in the library."""
    heights, x = line_heights(steady.residual), watch.wavenumbers
    changes = np.array([line_heights(one.residual) for one in found])
    lines, gaps = np.zeros_like(heights), []
    for run in runs_of_lines(watch, steady):
        weights = heights[run] / steady.noise[run] ** 2
        from_noise = np.mean([one.noise[run] ** 2 @ weights**2 for one in found])
        if np.var(changes[:, run] @ weights) - from_noise > (_STEADY * heights[run] @ weights) ** 2:
            near = np.clip(run[:, None] + np.arange(LINE_POINTS) - LINE_POINTS // 2, 0, len(x) - 1)
            lines[near] = np.maximum(heights[near], 0)
        else:
            gaps.append(f"{x[run[0]]:.0f}–{x[run[-1]]:.0f}")
    note = (
        f"Every scan has lines at {', '.join(gaps)} cm⁻¹ that no gas of the library explains. They hardly vary, so "
        "they are taken as ordinary air and raise no alarm. Check that the library covers these wavenumbers."
    )
    return lines, (note,) if gaps else ()


def _limits_ppm(watch: Watch, spectra: Sequence[Spectrum], air: Air) -> dict[str, float | None]:
    """From the first, the middle and the last scan, fitted with every gas at once."""
    every = replace(watch, expected=len(watch.gases))
    sds = np.median([explain(every, spectra[at]).sds for at in (0, len(spectra) // 2, -1)], axis=0)
    limits = NAMED_SDS * sds * watch.ppm_per_depth / relative_density(air)
    # Beyond that, a gas would no longer be a trace in the air.
    return {
        name: float(f"{ppm:.2g}") if 0 < ppm < 1e4 else None
        for name, ppm in list(zip(watch.gases, limits.tolist(), strict=True))[watch.expected :]
    }
