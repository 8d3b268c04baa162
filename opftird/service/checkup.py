"""Everything about a site that can be tested before the daemon runs."""

import importlib.util
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

from opftird.alarms.notices import check_notices
from opftird.atmosphere.library import open_library
from opftird.calibration.backgrounds import check_background
from opftird.calibration.current import calibration_state, vapor_model
from opftird.calibration.store import Summary
from opftird.errors import Check, OpftirdError, SettingsError
from opftird.measurement import Measurement
from opftird.pipeline import Pipeline, Task, process
from opftird.quantify.assumptions import CONTRADICTED_SDS, WEATHER_SD_HPA
from opftird.record import Record, format_time
from opftird.records.columns import molar_masses
from opftird.scans import list_files, preparation_for, source_context, timing_for
from opftird.site.settings import SiteSettings
from opftird.sources.directory.settings import DirectorySettings
from opftird.sources.files import read_delivery
from opftird.sources.registry import check_source
from opftird.weather.description import describe_table
from opftird.weather.lookup import LoggedWeather, table_context
from opftird.weather.units import OWN_UNITS

NETWORK_FILE_SYSTEMS = ("cifs", "smb3", "nfs", "nfs4", "fuse.sshfs")


def check_site(site: SiteSettings, *, notify: bool = False) -> Iterator[tuple[str, Check]]:
    """Each finding with its topic. A fault in one topic leaves the others to be tested. Nothing is written."""
    newest = _newest_scan(site)
    topics: dict[str, Callable[[], Iterable[Check]]] = {
        "source": lambda: check_source(site.source, source_context(site)),
        "screening": lambda: _screening(site, newest),
        "weather": lambda: _weather(site, newest),
        "library": lambda: _library(site),
        "calibration": lambda: _calibration(site),
        "vapors": lambda: _vapors(site),
        "output": lambda: _output(site),
        "reporting": lambda: check_reporting(site, notify=notify),
    }
    for topic, checks in topics.items():
        try:
            for check in checks():
                yield topic, check
        except (OpftirdError, OSError) as error:
            yield topic, ("fault", str(error))


def _newest_scan(site: SiteSettings) -> Measurement | None:
    if not isinstance(site.source, DirectorySettings):
        return None
    try:
        path = max(list_files(site, site.source.path), key=lambda path: (path.stat().st_mtime_ns, path))
        value = read_delivery(path, path.name, timing_for(site)).items[-1].value
    except (OSError, ValueError, IndexError):
        return None  # The source's own check says why.
    return None if isinstance(value, Record) else value


def _screening(site: SiteSettings, scan: Measurement | None) -> Iterator[Check]:
    pipeline = Pipeline(site.screening, preparation_for(site))
    if scan is None:
        return
    record = process(pipeline, Task(scan, site.site.default_air)).record
    if not record.accepted:
        yield "warning", f"{scan.source} would be rejected: {record.detail}."
    else:
        height = "" if record.centerburst_v is None else f", with a centerburst of {record.centerburst_v:.3g} V"
        yield "ok", f"{scan.source} passes{height}."


def _pressure(site: SiteSettings) -> Iterator[Check]:
    air, by_height_hpa = site.site.default_air, site.site.elevation_hpa
    if not air.pressure_stated:
        when = "wherever the barometer has no reading" if site.weather else "in every scan"
        cost = f"Without it the pressure is fitted from the lines {when}, which can cost several percent in every gas."
        yield "warning", f"set site.elevation_m, the site's height above sea level. {cost}"
    elif by_height_hpa and abs(air.pressure_hpa - by_height_hpa) > CONTRADICTED_SDS * WEATHER_SD_HPA:
        found = f"site.pressure_hpa is {air.pressure_hpa:g}, but site.elevation_m gives about {by_height_hpa:.0f} hPa."
        yield "warning", f"{found} The first is used: remove it if it was reduced to sea level."


def _weather(site: SiteSettings, scan: Measurement | None) -> Iterator[Check]:
    stand_in = f"{site.site.temperature_c:g} °C and {site.site.default_air.pressure_hpa:g} hPa"
    if site.gases:
        yield from _pressure(site)
    if site.weather is None:
        if site.gases:
            mend = "Add `weather`: each 1 % of error in the pressure is 1 % in every gas."
            yield "warning", f"none is set, so records start from {stand_in}, and are flagged. {mend}"
    elif site.weather.type == "serial":
        found = "://" in site.weather.port or os.access(site.weather.port, os.R_OK | os.W_OK)
        mend = "cannot be opened. Check the cable, the name, and that this user is in the group dialout."
        yield ("ok", f"{site.weather.port} is there.") if found else ("fault", f"{site.weather.port} {mend}")
        sent = site.weather.fields if site.weather.format == "delimited" else ()
        for quantity in OWN_UNITS:
            if quantity in sent and getattr(site.weather.units, quantity, "fixed") is None:
                yield (
                    "warning",
                    f"the {quantity} is taken to be in {OWN_UNITS[quantity]}. Set weather.units.{quantity}.",
                )
    else:
        time = scan.time_utc if scan and scan.time_utc else datetime.now(UTC).replace(microsecond=0)
        weather = LoggedWeather(table_context(site.weather, site.site.zone, site.site.default_air), False, None)
        air, fault, newest = weather.air_at(time), weather.fault, weather.newest_section()
        if fault:
            yield "fault", fault
        elif not (air.temperature_measured and air.pressure_measured):
            mend = "Check that the logger writes, and that its clock is in site.timezone."
            yield "warning", f"no whole reading near {format_time(time)}, so {stand_in} would stand in. {mend}"
        else:
            flagged = f", flagged {' '.join(air.doubts)}" if air.doubts else ""
            yield "ok", f"{air.temperature_c:.1f} °C and {air.pressure_hpa:.1f} hPa at {format_time(time)}{flagged}."
        if newest:
            yield from describe_table(newest, said=fault)


def _library(site: SiteSettings) -> Iterator[Check]:
    if not site.gases:
        yield "ok", "no gases are listed, so none is needed."
        return
    library = open_library(site.library)
    yield "ok", f"{site.library} holds {', '.join(library.gases)}."
    yield from (("warning", text) for text in library.warnings)
    for name in site.gases:
        try:
            library.gas(name)
        except OpftirdError as error:
            yield "fault", str(error)


def _calibration(site: SiteSettings) -> Iterator[Check]:
    if not site.gases:
        return
    pristine = site.calibration.pristine
    if pristine and not (pristine.is_file() or (pristine.is_dir() and list_files(site, pristine))):
        yield "fault", f"calibration.pristine: {pristine} holds no scans. Mend the path, or leave the setting out."
        return
    state = calibration_state(site)
    mend = "Run `opftird calibrate` to see its validation; else the daemon calibrates when it starts."
    yield ("ok", state.detail) if state.current else ("warning", f"{state.detail} {mend}")
    yield from check_background(site, state.calibration.name if state.calibration else None)
    if state.current and state.summary:
        yield from _sight(state.summary)


def _sight(summary: Summary) -> Iterator[Check]:
    """What the site can see, and what it cannot."""
    listed = {gas: report.get("detection_limit_ppm") for gas, report in summary["gases"].items()}
    if any(listed.values()):
        yield "ok", f"detection limits, in ppb: {_in_ppb(listed)}."
    watch = summary.get("watch")
    if not watch:
        if not summary.get("provisional"):
            mend = "Run `opftird calibrate`." if "watch" not in summary else "Too little of the spectrum has light."
            yield "warning", f"other gases are looked for only in the listed gases' windows. {mend}"
        return
    ranges = ", ".join(f"{low}–{high}" for low, high in watch["ranges"])
    yield "ok", f"other gases are looked for at {ranges} cm⁻¹. A band elsewhere cannot be seen."
    if any(watch["limits_ppm"].values()):
        yield "ok", f"unlisted gases are named from about, in ppb: {_in_ppb(watch['limits_ppm'])}."
    if unseen := [gas for gas, ppm in watch["limits_ppm"].items() if ppm is None]:
        yield (
            "warning",
            f"{', '.join(unseen)} cannot be seen at this site: the library has no band where there is light.",
        )


def _in_ppb(limits_ppm: Mapping[str, float | None]) -> str:
    return ", ".join(f"{gas} {float(f'{1e3 * ppm:.2g}'):g}" for gas, ppm in limits_ppm.items() if ppm)


def _vapors(site: SiteSettings) -> Iterator[Check]:
    for name, vapor in site.vapors.items():
        try:
            yield "ok", f"{name}: model {vapor_model(name, vapor.model).identity}."
        except OpftirdError as error:
            yield "fault", str(error)


def _output(site: SiteSettings) -> Iterator[Check]:
    directory = site.output.directory
    existing = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        yield "fault", f"{existing} is no folder that this user can write in. Mend that, or set output.directory."
    elif _file_system(existing) in NETWORK_FILE_SYSTEMS:
        yield "fault", f"{directory} is on a share, where the ledger is not safe. Set output.directory to a local disk."
    elif (free_mb := shutil.disk_usage(existing).free / 1e6) < (site.alarms.low_disk_mb or 0):
        yield "warning", f"{directory} has only {free_mb:.0f} MB free. Make room, or set archive.keep_days."
    else:
        yield "ok", f"{directory} can be written, and has {free_mb / 1000:.1f} GB free."


def _file_system(path: Path) -> str:
    table = Path("/proc/self/mounts")
    lines = table.read_text(errors="replace").splitlines() if table.exists() else []
    mounts = {Path(fields[1].replace("\\040", " ")): fields[2] for fields in map(str.split, lines)}
    return next((mounts[folder] for folder in (path.resolve(), *path.resolve().parents) if folder in mounts), "")


def missing_extras(site: SiteSettings) -> list[str]:
    """One message for each feature that is switched on and whose extra is not installed."""
    features = [("notices", "apprise", bool(site.notices.to)), ("modbus", "pymodbus", site.modbus.enabled)]
    return [
        f"{extra}: {module} is not installed. Install the extra: pip install 'opftird[{extra}]'."
        for extra, module, wanted in features
        if wanted and importlib.util.find_spec(module) is None
    ]


def command_fault(command: Sequence[str]) -> str | None:
    if command and shutil.which(command[0]) is None:
        return f"alarms.command: {command[0]} is no program that can be run. Give its full path."
    return None


def check_reporting(site: SiteSettings, *, notify: bool = False) -> Iterator[Check]:
    """For `check`. Only with `notify` does anything touch the network: each address then gets a test."""
    try:
        molar_masses(site.gases, site.output)
    except SettingsError as error:
        yield "fault", str(error)
    missing = missing_extras(site)
    for fault in filter(None, [*missing, command_fault(site.alarms.command)]):
        yield "fault", fault
    if not any(fault.startswith("notices") for fault in missing):
        yield from check_notices(site.notices, site.site.name, send=notify)
