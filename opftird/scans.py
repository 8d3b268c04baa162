"""Reading files as a site reads them: with its times, its weather and its corrections."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from opftird.errors import UnreadableError
from opftird.formats.read import read_file
from opftird.measurement import Measurement
from opftird.site.settings import SiteSettings
from opftird.sources.delivery import SourceContext
from opftird.sources.directory.listing import Folder
from opftird.sources.directory.settings import DirectorySettings
from opftird.sources.timing import Timing, with_times
from opftird.spectra.prepare import Preparation, make_preparation
from opftird.weather.lookup import WeatherSource, open_weather


def timing_for(site: SiteSettings) -> Timing:
    if isinstance(site.source, DirectorySettings):
        return Timing(site.site.zone, site.source.time_from, site.source.kind)
    return Timing(site.site.zone)


def spool_for(site: SiteSettings) -> Path:
    return site.output.directory / "spool"


def list_files(site: SiteSettings, folder: Path) -> list[Path]:
    """The files that a source would take from a folder, in name order."""
    settings = DirectorySettings(path=folder)
    if isinstance(site.source, DirectorySettings) and site.source.path == folder:
        settings = site.source
    return sorted(folder / stamp.name for stamp in Folder(settings, site.output.directory).stamps())


def read_scans(site: SiteSettings, path: str | Path, timing: Timing | None = None) -> Iterator[Measurement]:
    """Each measurement in a file or a folder, with its time set. An unreadable file raises `UnreadableError`."""
    path, timing = Path(path), timing or timing_for(site)
    for file in list_files(site, path) if path.is_dir() else [path]:
        yield from with_times(read_file(file).measurements, file.name, file.stat().st_mtime_ns, timing)


def open_site_weather(site: SiteSettings, *, live: bool = False) -> WeatherSource:
    """Only the daemon is `live`: it alone listens to a serial station, and waits for a logger's next row."""
    return open_weather(site.weather, site.site.zone, site.site.default_air, spool_for(site), live)


def preparation_for(site: SiteSettings) -> Preparation:
    return make_preparation(
        site.instrument,
        site.spectrum,
        stray_light=_first_scan(site, "stray_light"),
        blackbody=_first_scan(site, "blackbody"),
        background=_first_scan(site, "background"),
    )


def _first_scan(site: SiteSettings, setting: str) -> Measurement | None:
    path: Path | None = getattr(site.spectrum, setting)
    if path is None:
        return None
    # These files hold intensities, also where the site's scans are ratios.
    timing = timing_for(site)
    try:
        scan = next(
            read_scans(site, path, timing if timing.kind == "single_beam" else replace(timing, kind=None)), None
        )
    except (OSError, UnreadableError) as error:
        raise UnreadableError(f"spectrum.{setting}: {error}") from error
    if scan is None:
        raise UnreadableError(f"spectrum.{setting}: {path} holds no measurement. Put the scan there.")
    return scan


def source_context(
    site: SiteSettings, known_stamps: Callable[[], Iterable[tuple[str, int, int]]] = tuple, once: bool = False
) -> SourceContext:
    return SourceContext(site.site.zone, site.instrument, site.screening, spool_for(site), known_stamps, once)
