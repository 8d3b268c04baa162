"""From a site's settings to the parts that do its work."""

from collections.abc import Callable, Iterable
from pathlib import Path

from opftird.errors import CalibrationError
from opftird.pipeline import Pipeline
from opftird.progress import Progress, silent
from opftird.site.calibration import ensure_calibration
from opftird.site.scans import preparation_for, spool_for
from opftird.site.settings import SiteSettings
from opftird.sources.delivery import Source, SourceContext
from opftird.sources.registry import open_source
from opftird.vapor.model import VaporModel, load_model

KnownStamps = Callable[[], Iterable[tuple[str, int, int]]]


def build_pipeline(site: SiteSettings, progress: Progress = silent) -> Pipeline:
    """The site's pipeline. It calibrates first if the calibration is missing or out of date."""
    return Pipeline(
        screening=site.screening,
        preparation=preparation_for(site),
        vapors={name: vapor_model(name, vapor.model) for name, vapor in site.vapors.items()},
        calibration=ensure_calibration(site, progress) if site.gases else None,
    )


def vapor_model(name: str, path: Path) -> VaporModel:
    model = load_model(path)
    if model.gas.lower() != name.lower():
        raise CalibrationError(f"vapors.{name}.model: {path} detects {model.gas}. Name the model trained for {name}.")
    return model


def source_context(site: SiteSettings, known_stamps: KnownStamps = tuple, once: bool = False) -> SourceContext:
    return SourceContext(site.site.zone, site.instrument, site.screening, spool_for(site), known_stamps, once)


def open_site_source(site: SiteSettings, known_stamps: KnownStamps, once: bool) -> Source:
    return open_source(site.source, source_context(site, known_stamps, once))
