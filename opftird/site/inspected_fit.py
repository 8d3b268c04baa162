"""The fit of an inspected scan, also at a site that has not been calibrated yet."""

from opftird.atmosphere.library import open_library
from opftird.quantify.fit.build import build_fit
from opftird.quantify.fit.measure import ScanFit, fit_scan
from opftird.site.inspection import Inspection
from opftird.site.settings import SiteSettings
from opftird.spectra.prepare import prepare


def fit_first_scan(site: SiteSettings, inspection: Inspection) -> ScanFit | None:
    """`None` if the scan was rejected, or the site measures no gas."""
    record, pipeline = inspection.outcomes[0].record, inspection.pipeline
    if not (record.accepted and site.gases and site.site.path_length_m):
        return None
    model = pipeline.calibration.fit if pipeline.calibration else None
    if model is None:
        regions = {name: gas.regions for name, gas in site.gases.items()}
        model = build_fit(open_library(site.library), regions, site.site.path_length_m)
    return fit_scan(
        model, prepare(pipeline.preparation, inspection.measurements[0]), record.air or site.site.default_air
    )
