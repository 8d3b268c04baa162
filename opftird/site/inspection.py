"""How one file would fare at a site. No record is written, and nothing is calibrated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from opftird.errors import OpftirdError
from opftird.ledger.reading import read_references
from opftird.measurement import Measurement
from opftird.pipeline import Outcome, Pipeline, process
from opftird.screening.reference import Reference
from opftird.site.assembly import vapor_model
from opftird.site.backgrounds import admit_background
from opftird.site.calibration import calibration_state
from opftird.site.scans import open_site_weather, preparation_for, timing_for
from opftird.site.settings import SiteSettings
from opftird.sources.timing import with_times


@dataclass(frozen=True)
class Inspection:
    pipeline: Pipeline
    measurements: tuple[Measurement, ...]
    """With their times set."""
    outcomes: tuple[Outcome, ...]
    remarks: tuple[str, ...]


def inspect_at_site(site: SiteSettings, path: Path, measurements: Sequence[Measurement]) -> Inspection:
    """Run the site's pipeline, with whichever of its models are there, against the reference of the file's time."""
    remarks: list[str] = []
    pipeline = _pipeline(site, remarks)
    timed = with_times(measurements, path.name, path.stat().st_mtime_ns, timing_for(site))
    reference = _reference_at(site, timed[0].time_utc)
    if reference:
        remarks.append(f"It is screened against the site's reference, {reference.source}.")
    elif site.screening.enabled:
        remarks.append("The site has no screening reference yet, so the file's first sound scan is its own.")
    outcomes = tuple(_outcomes(site, pipeline, timed, reference, remarks))
    return Inspection(pipeline, tuple(timed), outcomes, tuple(remarks))


def _pipeline(site: SiteSettings, remarks: list[str]) -> Pipeline:
    state = calibration_state(site)
    if not state.current:
        remarks.append(f"{state.detail} Run `opftird calibrate` to see the gases here.")
    vapors = {}
    for name, vapor in site.vapors.items():
        try:
            vapors[name] = vapor_model(name, vapor.model)
        except OpftirdError as error:
            remarks.append(str(error))
    calibration = state.calibration
    if calibration:
        calibration = replace(calibration, correction=admit_background(site, calibration.identity))
    return Pipeline(site.screening, preparation_for(site), calibration, vapors)


def _reference_at(site: SiteSettings, time_utc: datetime | None) -> Reference | None:
    try:
        references = [Reference.from_json(text) for text in read_references(site.output.directory)]
    except OpftirdError:
        return None
    earlier = [taken for taken in references if taken.time_utc and time_utc and taken.time_utc <= time_utc]
    return earlier[-1] if earlier else next(iter(references), None)


def _outcomes(
    site: SiteSettings,
    pipeline: Pipeline,
    scans: Sequence[Measurement],
    reference: Reference | None,
    remarks: list[str],
) -> Iterator[Outcome]:
    weather = open_site_weather(site)
    for scan in scans:
        outcome = process(pipeline, scan, weather.air_at(scan.time_utc or datetime.now(UTC)), reference)
        reference = outcome.reference
        yield outcome
    if weather.fault:
        remarks.append(weather.fault)
    weather.close()
