"""What `check` has to say about a source folder."""

from collections.abc import Iterator

from opftird.record import Record, format_time
from opftird.sources.delivery import SourceContext
from opftird.sources.directory.listing import Folder, printable
from opftird.sources.directory.scanner import folder_fault
from opftird.sources.directory.settings import DirectorySettings
from opftird.sources.files import read_delivery
from opftird.sources.registry import Check
from opftird.sources.timing import Timing


def check_source(settings: DirectorySettings, context: SourceContext) -> Iterator[Check]:
    """The folder can be listed, and its newest file read and dated."""
    folder = Folder(settings, context.spool.parent)
    try:
        stamps = list(folder.stamps())
        if not stamps:
            yield "warning", f"{folder.root} holds no file yet. Check source.pattern, and that the share is mounted."
            return
        newest = max(stamps, key=lambda stamp: (stamp.mtime_ns, stamp.name))
        name = printable(newest.name)
        delivery = read_delivery(folder.root / newest.name, name, Timing(context.timezone, settings.time_from))
    except OSError as error:
        yield "fault", folder_fault(error, folder)
        return
    yield "ok", f"{folder.root} holds {len(stamps)} files."
    for _, value in delivery.items[-1:]:
        if isinstance(value, Record):
            yield "warning", f"the newest file would be rejected: {value.reasons[0].detail}"
        elif value.time_utc:
            yield "ok", f"the newest file, {name}, is dated {format_time(value.time_utc)} by its {value.time_from}."
            yield from _check_zone((value.time_utc.timestamp() - newest.mtime_ns / 1e9) / 3600)


def _check_zone(hours_ahead: float) -> Iterator[Check]:
    whole_hours = round(2 * hours_ahead) / 2
    if hours_ahead > 0.25 or (0 < abs(whole_hours) <= 14 and abs(hours_ahead - whole_hours) < 0.05):
        side = "after" if hours_ahead > 0 else "before"
        yield "warning", f"that is {abs(hours_ahead):.1f} h {side} it was written. Check site.timezone and the clocks."
