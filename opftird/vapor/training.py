"""From labelled scans to a vapor model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from opftird.atmosphere.gases import Gas
from opftird.errors import CalibrationError, UnusableError
from opftird.measurement import Measurement
from opftird.progress import Progress, silent
from opftird.vapor.alignment import AlignedScans, Instrument, aligned_stretch, learn_instrument
from opftird.vapor.bands import VaporBand, library_band, report_band, strongest_band
from opftird.vapor.evaluation import Trial, raised_for_free, scans_needed, threshold_for
from opftird.vapor.model import VaporModel
from opftird.vapor.network import SCENE_AXES, BankAndNetwork, lit_bank, train_network
from opftird.vapor.patterns import Mask, contrast_axes, principal_axes
from opftird.vapor.plda import Plda, train_plda

MIN_SCANS = 20
"""With the vapor, and without."""
_LONGEST_WING_IN_REPORT_POINTS = 640


@dataclass(frozen=True)
class Recipe:
    gas: str
    classifier: Literal["network", "plda"] = "network"
    false_alarm_percent: float = 0.5
    """For the network. PLDA allows none on its training set."""
    band: VaporBand | None = None
    reference: Gas | None = None
    """The gas as a library knows it."""
    search: bool = True


@dataclass(frozen=True, eq=False)
class Training:
    model: VaporModel
    held_out: Trial
    """Each training scan, judged by a classifier that was fitted without it."""
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Fitted:
    classifier: BankAndNetwork | Plda
    held_out: Trial
    notes: dict[str, str]
    warnings: tuple[str, ...] = ()


def train(recipe: Recipe, measurements: Sequence[Measurement], present: Mask, progress: Progress = silent) -> Training:
    _require_both_classes(recipe.gas, present)
    instrument, scans, usable, refusals = _align(measurements, progress)
    present = present[usable]
    _require_both_classes(recipe.gas, present)
    band = _choose_band(recipe, scans, present)
    fit = _fit_plda if recipe.classifier == "plda" else _fit_network
    fitted = fit(recipe, scans, present, band, progress)
    notes = {
        "training scans": f"{present.sum()} with the vapor and {np.sum(~present)} without",
        "scan layout": f"{instrument.points} points, folding at {instrument.folding_wavenumber:g} cm⁻¹",
        "starting band": f"{band.position_wavenumber:g} cm⁻¹, {band.width_wavenumber:g} wide, from {band.source}",
        **fitted.notes,
    }
    warnings = list(fitted.warnings)
    if refusals:
        warnings.append(f"{len(refusals)} unusable scans were left out. The first: {refusals[0]}")
    if (fitted.held_out.missed_alarm_percent or 0) > 50:
        warnings.append(
            f"The model misses most held-out scans with {recipe.gas}. "
            "Check the labels, and let it search with the default classifier."
        )
    return Training(VaporModel(recipe.gas, instrument, fitted.classifier, notes), fitted.held_out, tuple(warnings))


def _require_both_classes(gas: str, present: Mask) -> None:
    if min(present.sum(), np.sum(~present)) < MIN_SCANS:
        raise CalibrationError(
            f"The labels give {present.sum()} usable scans with {gas} and {np.sum(~present)} without. Training needs "
            f"at least {MIN_SCANS} of each, and a good model takes hundreds. Add more files."
        )


def _align(measurements: Sequence[Measurement], progress: Progress) -> tuple[Instrument, AlignedScans, Mask, list[str]]:
    instrument, before, after = learn_instrument(measurements)
    empty = AlignedScans(np.empty((0, 0)), 0, instrument.folding_wavenumber)
    before, after = (min(side, empty.own_points(_LONGEST_WING_IN_REPORT_POINTS)) for side in (before, after))
    if after < 48:
        raise CalibrationError(
            f"{measurements[0].source}: the scans have no steady centerburst with a wing behind it. "
            "Check with `opftird inspect --plot` that they are interferograms."
        )
    rows = np.full((len(measurements), before + after), np.nan)
    refusals = []
    for index, measurement in enumerate(measurements):
        try:
            if "instrument_error" in measurement.flags:
                raise UnusableError(f"{measurement.source}: the instrument marked the scan with an error code.")
            rows[index] = aligned_stretch(instrument, measurement, before, after)
        except UnusableError as error:
            refusals.append(str(error))
        if index % 500 == 0:
            progress("Aligning scans", index, len(measurements))
    progress("Aligning scans", 1, 1)
    usable = ~np.isnan(rows[:, 0])
    return instrument, replace(empty, rows=rows[usable] if refusals else rows, origin=before), usable, refusals


def _choose_band(recipe: Recipe, scans: AlignedScans, present: Mask) -> VaporBand:
    """The user's band, else the report's, else the library's, else the one in which the labelled scans differ."""
    bank = lit_bank(scans, min(scans.own_points(256), scans.after))
    wavenumbers = bank.wavenumbers(scans.folding_wavenumber)
    if recipe.band:
        if recipe.band.position_wavenumber >= scans.folding_wavenumber:
            raise CalibrationError(
                f"--band: {recipe.band.position_wavenumber:g} cm⁻¹ lies beyond these scans, which hold light from "
                f"{wavenumbers[0]:.0f} to {wavenumbers[-1]:.0f} cm⁻¹. Give a band in that range."
            )
        return recipe.band
    known = report_band(recipe.gas)
    if known and wavenumbers[0] < known.position_wavenumber < wavenumbers[-1]:
        return known
    levels = bank.log_amplitudes(scans.stretch(bank.before, bank.after))
    light = np.exp(np.median(levels, axis=0))
    if recipe.reference:
        return library_band(recipe.reference, wavenumbers, light)
    deviations = (levels - levels[~present].mean(axis=0)) * light
    scenes = principal_axes(deviations[~present], SCENE_AXES)
    deviations -= deviations @ scenes @ scenes.T
    contrast = contrast_axes(deviations[~present], deviations[present], 1, shrinkage=1.0)[:, 0]
    signature = deviations[present].T @ (deviations[present] @ contrast)
    return strongest_band(wavenumbers, np.abs(signature), "the labelled scans")


def _fit_network(recipe: Recipe, scans: AlignedScans, present: Mask, band: VaporBand, progress: Progress) -> _Fitted:
    fit = train_network(scans, present, band, recipe.search, progress)
    threshold = threshold_for(fit.held_out_log_odds[~present], recipe.false_alarm_percent)
    level = raised_for_free(threshold.value, fit.held_out_log_odds[present])
    wavenumbers = fit.bank.wavenumbers(scans.folding_wavenumber)
    notes = {
        "stretch": f"points {-fit.bank.before} to {fit.bank.after} from the centerburst",
        "filter bank": f"{len(wavenumbers)} filters from {wavenumbers[0]:.0f} to {wavenumbers[-1]:.0f} cm⁻¹",
        "false alarms": f"at most {threshold.assured_percent:.2g} % with 99 % confidence; "
        f"{recipe.false_alarm_percent:g} % was asked for",
    }
    shortfall = (
        f"{np.sum(~present)} scans without {recipe.gas} are too few to vouch for {recipe.false_alarm_percent:g} % "
        f"false alarms. The threshold lies above them all, which vouches for {threshold.assured_percent:.2g} %. "
        f"Train on {scans_needed(recipe.false_alarm_percent)} or more without it."
    )
    return _Fitted(
        BankAndNetwork(fit.bank, fit.network, level),
        Trial(fit.held_out_log_odds - level, present),
        notes,
        (shortfall,) if threshold.assured_percent > recipe.false_alarm_percent + 1e-9 else (),
    )


def _fit_plda(recipe: Recipe, scans: AlignedScans, present: Mask, band: VaporBand, progress: Progress) -> _Fitted:
    fit = train_plda(scans, present, band, recipe.search, progress)
    design = fit.design
    terms = np.count_nonzero(fit.firm.coefficients) / design.points
    notes = {
        "segment": f"points {design.first_point} to {design.end_point} from the centerburst",
        "FIRM filter": f"{design.position_wavenumber:g} cm⁻¹, {design.width_wavenumber:g} wide; "
        f"{terms:.0f} coefficients a point, mean R² {100 * fit.firm.r_squared:.1f} %",
        "discriminants": f"{len(fit.classifier.offsets)}, from a subset of {fit.subset_scans} scans",
    }
    return _Fitted(fit.classifier, Trial(fit.held_out_scores, present), notes)
