"""The procedures that need the site's calibration: detection limits, precision, accuracy, and the background's bias."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

from opftird.atmosphere.air import USUAL_PPM
from opftird.atmosphere.library import open_library
from opftird.calibration.background_checks import air_name
from opftird.calibration.backgrounds import background_digest
from opftird.calibration.current import ensure_calibration
from opftird.calibration.history import BiasEntry, change_history
from opftird.errors import SettingsError, UnusableError
from opftird.progress import Progress
from opftird.qa import gas_sheets
from opftird.qa.gas_sheets import Series
from opftird.qa.procedures import load_scans, path_length_m
from opftird.qa.scan import Scan, require
from opftird.qa.sheet import Sheet
from opftird.quantify.bias import Correction
from opftird.quantify.calibration import Calibration
from opftird.record import Findings
from opftird.screening.screen import screen
from opftird.site.settings import SiteSettings


def detection_limit(site: SiteSettings, paths: Sequence[Path], progress: Progress) -> Sheet:
    series = _measure(site, load_scans(site, paths), _calibration(site, progress))
    return gas_sheets.detection_limit_sheet(series, path_length_m(site), site.qa)


def precision(site: SiteSettings, paths: Sequence[Path], progress: Progress) -> Sheet:
    return gas_sheets.precision_sheet(_measure(site, load_scans(site, paths), _calibration(site, progress)))


def accuracy(
    site: SiteSettings, paths: Sequence[Path], known_ppm: Mapping[str, float], cell_m: float | None, progress: Progress
) -> Sheet:
    """With `cell_m`, the known amounts are those in a cell of that length; without, they are path averages."""
    known = _named(site, known_ppm) or {gas: ppm for gas, ppm in _clean_air(site).items() if ppm}
    if not known:
        raise SettingsError("Say what the scans hold, with --cell or --known.")
    if cell_m:
        known = {gas: ppm * cell_m / path_length_m(site) for gas, ppm in known.items()}
    series = _measure(site, load_scans(site, paths), _calibration(site, progress))
    if not known_ppm:
        series = replace(series, warnings=["With no --cell or --known, the air is taken as clean.", *series.warnings])
    return gas_sheets.accuracy_sheet(series, known, cell_m is not None, site.qa)


def bias(
    site: SiteSettings, paths: Sequence[Path], known_ppm: Mapping[str, float], save: bool, progress: Progress
) -> Sheet:
    """Measure scans of known air with no correction, and with `save` correct later records by their mean error."""
    library = open_library(site.library)
    absent = {gas: 0.0 for gas in site.gases if air_name(library, gas) not in USUAL_PPM}
    known = absent | _named(site, site.calibration.pristine_ppm, strict=False) | _named(site, known_ppm)
    scans = load_scans(site, paths)
    calibration = replace(_calibration(site, progress), correction=Correction())
    rejected = _odd_ones(scans, calibration) | _rejections(site, scans)
    require([scan for scan in scans if scan not in rejected], 3, "After screening, the bias")
    # A correction goes into every later record, so a scan that the daemon would reject or doubt has no part in it.
    series = _measure(site, [scan for scan in scans if scan not in rejected], calibration)
    warnings = [f"{scan.name} is left out: {reason}." for scan, reason in rejected.items()]
    warnings += [
        f"Clean air holds {gas}: say how much with --known {gas}=PPM." for gas in site.gases if gas not in known
    ]
    known = {gas: known[gas] for gas in series.ppm if gas in known}
    if not known:
        raise UnusableError(" ".join([*warnings, *series.warnings]))
    unsteady = [
        f"{gas} varies too much for these to be scans of one known air."
        for gas in known
        if not series.steady(gas, known[gas])
    ]
    if save and unsteady:
        raise UnusableError(f"{' '.join(unsteady)} Nothing was saved. Give scans of clean air.")
    warnings += unsteady
    if save:
        _note_correction(
            site,
            BiasEntry(
                _now(),
                background_digest(site),
                calibration.identity,
                len(series.scans),
                gas_sheets.biases(series, known),
            ),
        )
    return gas_sheets.bias_sheet(replace(series, warnings=[*warnings, *series.warnings]), known, save)


def withdraw_bias(site: SiteSettings) -> Sheet:
    _note_correction(site, BiasEntry(_now(), "", "", 0, {}))
    return Sheet("No bias is corrected from the daemon's next start or reload.", {}, [], summary={"saved": True})


def _note_correction(site: SiteSettings, entry: BiasEntry) -> None:
    change_history(site.output.directory, lambda history: replace(history, corrections=(*history.corrections, entry)))


def _now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


def _calibration(site: SiteSettings, progress: Progress) -> Calibration:
    if not site.gases:
        raise SettingsError("gases: this procedure measures the site's gases, and it lists none.")
    return ensure_calibration(site, progress)


def _clean_air(site: SiteSettings) -> dict[str, float]:
    return _named(site, {"N2O": site.qa.ambient_n2o_ppm, **site.calibration.pristine_ppm}, strict=False)


def _named(site: SiteSettings, ppm: Mapping[str, float], *, strict: bool = True) -> dict[str, float]:
    """The amounts under the site's own spelling of each gas."""
    names = {gas.lower(): gas for gas in site.gases}
    if strict and (strangers := [name for name in ppm if name.lower() not in names]):
        raise SettingsError(
            f"{strangers[0]} is not among the site's gases ({', '.join(site.gases)}). Add it to `gases`."
        )
    return {names[name.lower()]: amount for name, amount in ppm.items() if name.lower() in names}


def _rejections(site: SiteSettings, scans: Iterable[Scan]) -> dict[Scan, str]:
    reference, rejected = None, {}
    for scan in scans:
        verdict = screen(scan.measurement, reference, site.screening, site.instrument)
        reference = verdict.reference
        if verdict.reasons:
            rejected[scan] = "; ".join(reason.detail.rstrip(".") for reason in verdict.reasons)
    return rejected


def _doubts(scan: Scan, findings: Findings) -> list[str]:
    of_gases = [f"{flag} for {gas}" for gas, value in findings.gases.items() for flag in value.flags]
    return [flag for flag in (*scan.air.flags, *findings.flags, *of_gases) if not flag.startswith("below_detection")]


def _odd_ones(scans: Sequence[Scan], calibration: Calibration) -> dict[Scan, str]:
    """The scans with a doubt that most are free of. One that all share may be the background's own doing."""
    doubts = {scan: _doubts(scan, calibration.measure(scan.spectrum, scan.air)) for scan in scans}
    counts = Counter(flag for flags in doubts.values() for flag in flags)
    return {scan: f"it is flagged {flag}" for scan in scans for flag in doubts[scan] if 2 * counts[flag] < len(scans)}


def _measure(site: SiteSettings, scans: Sequence[Scan], calibration: Calibration) -> Series:
    """No doubt that a record would carry is dropped: each becomes a warning."""
    findings = [calibration.measure(scan.spectrum, scan.air) for scan in scans]
    warnings = [f"The daemon would reject {scan.name}: {why}." for scan, why in _rejections(site, scans).items()]
    flags = Counter(flag for scan, found in zip(scans, findings, strict=True) for flag in _doubts(scan, found))
    ppm, sd_ppm = {}, {}
    for gas in site.gases:
        values = [found.gases[gas] for found in findings]
        numbers = [value.ppm for value in values if value.ppm is not None]
        if len(numbers) == len(values):
            ppm[gas], sd_ppm[gas] = numbers, median(value.sd_ppm or 0.0 for value in values)
        else:
            fault = next((found.faults[gas] for found in findings if gas in found.faults), "a scan gives no value")
            warnings.append(f"{gas} is left out: {fault}.")
    if not ppm:
        raise UnusableError(" ".join(warnings))
    warnings += [f"{count} of {len(scans)} scans are flagged {flag}." for flag, count in flags.items()]
    return Series(scans, ppm, sd_ppm, warnings)
