"""The procedures that look at concentrations: TO-16 9.6 to 9.8 and 9.11, and the bias of a background."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from statistics import fmean, median, stdev

import numpy as np

from opftird.errors import UnusableError
from opftird.qa import statistics
from opftird.qa.humidity import TORR_PER_HPA, sensor_water_ppm, vapor_pressure_hpa
from opftird.qa.scan import Scan, hours_since_first, require, series_warnings
from opftird.qa.sheet import Curve, Panel, Row, Sheet, Tables
from opftird.quantify.bias import Bias, estimate_bias
from opftird.site.qa_settings import QaSettings
from opftird.spectra.beam_checks import percent


@dataclass(frozen=True, eq=False)
class Series:
    """Scans, and what each holds of each gas as a path average."""

    scans: Sequence[Scan]
    ppm: Mapping[str, Sequence[float]]
    sd_ppm: Mapping[str, float]
    """The usual stated uncertainty."""
    warnings: Sequence[str] = ()

    def steady(self, gas: str, known_ppm: float) -> bool:
        """A bias changes by a tenth or so with the weather. A plume changes by as much as it holds."""
        return stdev(self.ppm[gas]) <= 3 * self.sd_ppm[gas] + 0.15 * abs(fmean(self.ppm[gas]) - known_ppm)

    def table(self) -> list[Row]:
        return [
            scan.label | {f"{gas}_ppm": values[number] for gas, values in self.ppm.items()}
            for number, scan in enumerate(self.scans)
        ]

    def panel(self, gas: str, levels: Mapping[str, float]) -> Panel:
        curve = Curve("", range(1, len(self.scans) + 1), self.ppm[gas], "points")
        return Panel(gas, "scan", "ppm", [curve], levels)


def detection_limit_sheet(series: Series, path_m: float, settings: QaSettings) -> Sheet:
    require(series.scans, 3, "The detection limit")
    limits = {gas: statistics.detection_limit_ppm(values) for gas, values in series.ppm.items()}
    gases = {gas: {"detection_limit_ppm": ppm, "detection_limit_ppm_m": ppm * path_m} for gas, ppm in limits.items()}
    panels = [
        Panel(
            f"{gas}: each scan against the one before",
            "scan",
            "ppm",
            [Curve("", range(2, len(values) + 1), np.diff(values), "points")],
            {"detection limit": limits[gas]},
        )
        for gas, values in series.ppm.items()
    ]
    over = [
        f"The detection limit of {gas} is over {most:g} ppm."
        for gas, ppm in limits.items()
        if (most := settings.detection_limit_for(gas)) and ppm > most
    ]
    warnings = [*series.warnings, *series_warnings(series.scans, statistics.DETECTION_SCANS), *over]
    tables: Tables = {"gases": gases, "scans": series.table()}
    return Sheet("Detection limits (TO-16 9.6)", tables, panels, warnings, passed=not over)


def precision_sheet(series: Series) -> Sheet:
    require(series.scans, 3, "The precision")
    found = {gas: statistics.precision(values) for gas, values in series.ppm.items()}
    warnings = [*series.warnings, *series_warnings(series.scans, statistics.PRECISION_SCANS)] + [
        f"The scans hold too little {gas} for a relative precision. Put a cell of it in the beam."
        for gas, result in found.items()
        if result.relative_sd_percent is None
    ]
    panels = [series.panel(gas, {"mean": result.mean_ppm}) for gas, result in found.items()]
    tables: Tables = {"gases": {gas: asdict(result) for gas, result in found.items()}, "scans": series.table()}
    return Sheet("Precision (TO-16 9.7)", tables, panels, warnings)


def accuracy_sheet(series: Series, known_ppm: Mapping[str, float], cell: bool, settings: QaSettings) -> Sheet:
    """`known_ppm` are path averages: what a `cell` adds in some of the scans, or else what the air holds in all."""
    gases: dict[str, Row] = {}
    warnings, failures, panels = list(series.warnings), [], []
    for gas, known in known_ppm.items():
        if gas not in series.ppm:
            raise UnusableError(" ".join(series.warnings))
        values = series.ppm[gas]
        readings = list(statistics.cell_readings_ppm(values).values() if cell else values)
        if cell and len(readings) < statistics.ACCURACY_FILLS:
            warnings.append(f"TO-16 asks for {statistics.ACCURACY_FILLS} fillings with {gas}, not {len(readings)}.")
        measured = fmean(readings)
        accuracy = percent(measured, known)
        gases[gas] = {
            "known_ppm": known,
            "measured_ppm": measured,
            "error_ppm": measured - known,
            "sd_ppm": stdev(readings) if len(readings) > 1 else None,
            "accuracy_percent": accuracy,
            "readings": len(readings),
        }
        most = settings.max_accuracy_error_percent
        if most and accuracy is not None and abs(accuracy - 100) > most:
            failures.append(f"{gas} reads {accuracy:.1f} % of the known amount, which is more than {most:g} % off.")
        flushed = median(value for value in values if value <= min(values) + measured / 2) if cell else 0
        panels.append(series.panel(gas, {"known": flushed + known}))
    tables: Tables = {"gases": gases, "scans": series.table()}
    return Sheet("Accuracy (TO-16 9.8)", tables, panels, warnings + failures, passed=not failures)


def water_sheet(scans: Sequence[Scan], spectral_ppm: Sequence[float] | None, settings: QaSettings) -> Sheet:
    """The humidity sensor against the spectra. Either may be missing."""
    sensor_ppm = [sensor_water_ppm(scan.air) for scan in scans]
    spectrum_ppm: Sequence[float | None] = spectral_ppm or [None] * len(scans)
    if spectral_ppm is None and not any(sensor_ppm):
        raise UnusableError("Water needs a weather file with the humidity at these times, or H2O in the gas library.")
    rows: list[Row] = [
        {
            **scan.label,
            "temperature_c": scan.air.temperature_c,
            "humidity_percent": scan.air.humidity_percent,
            "sensor_torr": None if (hpa := vapor_pressure_hpa(scan.air)) is None else hpa * TORR_PER_HPA,
            "sensor_ppm": sensor,
            "spectrum_ppm": spectral,
            "percent_of_sensor": percent(spectral, sensor),
        }
        for scan, sensor, spectral in zip(scans, sensor_ppm, spectrum_ppm, strict=True)
    ]
    shares = [row["percent_of_sensor"] for row in rows if row["percent_of_sensor"] is not None]
    share, most = median(shares) if shares else None, settings.max_water_deviation_percent
    failures = []
    if share is not None and most and abs(share - 100) > most:
        failures.append(f"The spectra hold {share:.0f} % of the sensor's water. Check it, and site.path_length_m.")
    missing = sensor_ppm.count(None)
    warnings = (
        [f"No humidity is known for {missing} of {len(scans)} scans; TO-16 asks for a sensor."] if missing else []
    )
    best = spectral_ppm or [ppm for ppm in sensor_ppm if ppm is not None]
    summary = {"min_ppm": min(best), "max_ppm": max(best), "percent_of_sensor": share}
    sources = {"sensor": sensor_ppm, "spectrum": spectrum_ppm}
    curves = [
        Curve(name, hours_since_first(scans), np.array(ppm), "points") for name, ppm in sources.items() if any(ppm)
    ]
    panel = Panel("Water vapor", "hours after the first scan", "ppm", curves)
    return Sheet("Water vapor (TO-16 9.11)", {"scans": rows}, [panel], warnings + failures, summary, not failures)


def biases(series: Series, known_ppm: Mapping[str, float]) -> dict[str, Bias]:
    airs = [scan.air for scan in series.scans]
    return {
        gas: estimate_bias([ppm - known for ppm in series.ppm[gas]], airs, series.sd_ppm[gas])
        for gas, known in known_ppm.items()
    }


def bias_sheet(series: Series, known_ppm: Mapping[str, float], saved: bool) -> Sheet:
    gases = {
        gas: {
            "known_ppm": known_ppm[gas],
            "measured_ppm": fmean(series.ppm[gas]),
            "bias_ppm": bias.ppm,
            "bias_sd_ppm": bias.sd_ppm,
        }
        for gas, bias in biases(series, known_ppm).items()
    }
    panels = [series.panel(gas, {"known": known}) for gas, known in known_ppm.items()]
    tables: Tables = {"gases": gases, "scans": series.table()}
    return Sheet("Bias of the background (Shao et al. 2013)", tables, panels, series.warnings, {"saved": saved})
