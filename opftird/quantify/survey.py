"""What the site's scans held, as the fit reads it and as the pristine air is known to be."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from opftird.atmosphere.air import USUAL_PPM
from opftird.errors import UnusableError
from opftird.measurement import Floats, Spectrum
from opftird.progress import Progress, silent
from opftird.quantify.assumptions import CLEAR_SDS, CLIMATE_SD_K, LEAST_SHARE, POOR_MISFIT, SAMPLE_SCANS
from opftird.quantify.fit.forward import OFFSET
from opftird.quantify.fit.measure import ScanFit, fit_scan
from opftird.quantify.fit.model import FitModel
from opftird.quantify.fit.uncertainty import estimates, robust_sd
from opftird.quantify.linear.examples import WATER, AirState
from opftird.quantify.linear.train import GasPrior
from opftird.record import Air

STATED_SD_C = 1.0
"""The doubt about a default temperature that the calibration had to take as true, while the lines show no change.
It was chosen on one real series through a hot plume, and has no other source."""

_ODD_NOISE = 2.5
"""Such a scan would bring more noise than six others."""
_PLAUSIBLE_C = 20.0
"""Twice `CLIMATE_SD_K`: no weather takes a whole series further from the stated temperature."""


@dataclass(frozen=True, eq=False)
class CalibrationScan:
    source: str
    spectrum: Spectrum
    air: Air


@dataclass(frozen=True, eq=False)
class ScanSurvey:
    model: FitModel
    scans: Sequence[CalibrationScan]
    fits: Sequence[ScanFit]
    known_ppm: Mapping[str, float]
    """What pristine air held, by the library's names. Empty for a site that commissions itself."""
    left_out: Mapping[str, str]
    """Why, by the scan's source."""
    notes: tuple[str, ...] = ()
    plausible: bool = True
    """False where the fit has bent its temperature to something that it cannot model, such as a hot plume."""

    @property
    def pairs(self) -> list[tuple[CalibrationScan, ScanFit]]:
        return list(zip(self.scans, self.fits, strict=True))

    def fitted_ppm(self, gas: str) -> Floats:
        return np.array([fit.ppm.get(gas, USUAL_PPM.get(gas, 0.0)) for fit in self.fits])

    def usual_ppm(self, gas: str) -> float:
        """The mean of the middle four fifths."""
        cut = len(self.fits) // 10
        return float(np.sort(self.fitted_ppm(gas))[cut : len(self.fits) - cut].mean())

    def fitted_sd_ppm(self, gas: str) -> float:
        return float(np.median([fit.sd_ppm.get(gas, np.inf) for fit in self.fits]))

    def library_per_true(self, gas: str) -> float:
        """Only a gas that the fit sees well can show the library's error."""
        known = self.known_ppm.get(gas, 0.0)
        if not self.fits or known < 15 * self.fitted_sd_ppm(gas):
            return 1.0
        return self.usual_ppm(gas) / known

    def prior(self, gas: str, max_ppm: float) -> GasPrior:
        scale, default_sd_c = self.library_per_true(gas), CLIMATE_SD_K if self.plausible else STATED_SD_C
        zero_sd_ppm, relative_sd = self.model.bias_sd.get(gas, (0.0, 0.0))
        relative_sd = max(relative_sd, LEAST_SHARE)
        if gas in self.known_ppm:
            # The fit's miss may have been an offset of its own, and no error of scale.
            relative_sd = relative_sd if scale == 1 else math.hypot(LEAST_SHARE, min(abs(scale - 1) / 2, 0.02))
            return GasPrior(scale, self.known_ppm[gas], relative_sd, 0.0, default_sd_c, max_ppm)
        cleanest = min(self.fits, key=lambda fit: fit.sd_ppm.get(gas, 0.0))
        scale_variance = (relative_sd * cleanest.ppm.get(gas, 0.0)) ** 2
        # What is not noise in the fit's amounts is the same in all scans, and so passes into the regression.
        noise_ppm = estimates(cleanest.solution)[gas].noise_ppm if gas in cleanest.ppm else 0.0
        shared = cleanest.sd_ppm.get(gas, 0.0) ** 2 - noise_ppm**2 * (1 - 1 / len(self.fits)) - scale_variance
        return GasPrior(1.0, 0.0, relative_sd, math.sqrt(max(zero_sd_ppm**2, shared)), default_sd_c, max_ppm)

    def states(self, gases: Sequence[str]) -> list[AirState]:
        """Known amounts stand in for the fit's noisy ones, unless the fit shows that a scan was not so clean."""
        columns = {}
        for gas in gases:
            columns[gas] = fitted = self.fitted_ppm(gas)
            if gas in self.known_ppm:
                scatter = max(robust_sd(fitted), self.fitted_sd_ppm(gas) / 4)
                clean = np.abs(fitted - np.median(fitted)) <= CLEAR_SDS * scatter
                columns[gas] = np.where(clean, self.known_ppm[gas] * self.library_per_true(gas), fitted)
        return [
            AirState(
                {**fit.ppm, **{gas: float(column[row]) for gas, column in columns.items()}},
                scan.air.temperature_c if scan.air.temperature_measured or not self.plausible else fit.temperature_c,
                fit.pressure_hpa if scan.air.pressure_unknown and self.plausible else scan.air.pressure_hpa,
                fit.optics,
                float(fit.solution.state[OFFSET]) * self.plausible,
            )
            for row, (scan, fit) in enumerate(self.pairs)
        ]


def survey_scans(
    model: FitModel,
    scans: Sequence[CalibrationScan],
    pristine_ppm: Mapping[str, float] | None,
    progress: Progress,
) -> ScanSurvey:
    """`pristine_ppm` is `None` where the scans are of ordinary air."""
    probe = _fit_each(model, scans[:: max(len(scans) // SAMPLE_SCANS, 1)], silent)
    warmer_c = float(np.median([fit.temperature_c - scan.air.temperature_c for scan, fit in probe.pairs] or [0.0]))
    if abs(warmer_c) > _PLAUSIBLE_C:
        # What else the fit has learnt of the instrument is then bent too, so the plain line shape is the better one.
        plain = _fit_each(model.with_windows(blur=(), skew=()), scans, progress)
        note = (
            f"The lines read {warmer_c:+.0f} K from the stated temperature. Check that, and look for hot gas or "
            "unsubtracted light in the beam. PLS and CLS take the stated temperature as true."
        )
        survey = replace(plain, model=plain.model.with_windows(offset=0.0), plausible=False, notes=(note,))
    else:
        survey = _fit_each(model, scans, progress)
    return survey if pristine_ppm is None or not survey.fits else _with_pristine_air(survey, pristine_ppm)


def _fit_each(model: FitModel, scans: Sequence[CalibrationScan], progress: Progress) -> ScanSurvey:
    """Odd scans are left out."""
    fitted, left_out = [], {}
    for done, scan in enumerate(scans):
        progress("Fitting the site's scans", done, len(scans))
        try:
            fitted.append((scan, fit_scan(model, scan.spectrum, scan.air, mend=False)))
        except UnusableError as error:
            left_out[scan.source] = str(error)
    usual = float(np.median([fit.misfit for _, fit in fitted] or [1.0]))
    usual_noise = float(np.median([_noise(fit) for _, fit in fitted] or [1.0]))
    kept = []
    for scan, fit in fitted:
        if fit.misfit > POOR_MISFIT * usual:
            left_out[scan.source] = f"its residual is {fit.misfit / usual:.1f} times that of the others"
        elif _noise(fit) > _ODD_NOISE * usual_noise:
            left_out[scan.source] = f"its noise is {_noise(fit) / usual_noise:.1f} times that of the others"
        else:
            kept.append((scan, fit))
    return ScanSurvey(model, [scan for scan, _ in kept], [fit for _, fit in kept], {}, left_out)


def _noise(fit: ScanFit) -> float:
    """As a share of the light."""
    return float(np.mean([error_model.noise for error_model in fit.solution.error_models]))


def _with_pristine_air(survey: ScanSurvey, pristine_ppm: Mapping[str, float]) -> ScanSurvey:
    known, notes = dict(pristine_ppm), list(survey.notes)
    for gas in dict.fromkeys((*survey.model.listed.values(), *pristine_ppm)):
        read_ppm, sd_ppm = survey.usual_ppm(gas), survey.fitted_sd_ppm(gas)
        if gas in known and abs(read_ppm - known[gas]) > 0.1 * known[gas] + CLEAR_SDS * sd_ppm:
            notes.append(
                f"The pristine scans read {read_ppm:.4g} ppm of {gas}, and calibration.pristine_ppm says "
                f"{known[gas]:g}. Check that, and site.path_length_m."
            )
        elif gas not in known and gas not in USUAL_PPM:
            if read_ppm < CLEAR_SDS * sd_ppm:
                known[gas] = 0.0
            else:
                notes.append(f"The pristine scans hold {read_ppm:.3g} ppm of {gas}, which the models allow for.")
    if known.pop(WATER, None) is not None:
        notes.append(
            "calibration.pristine_ppm.H2O is not used: water differs from scan to scan, and is fitted in each."
        )
    return replace(survey, known_ppm=known, notes=tuple(notes))
