"""How a site's records go out: its columns, and whether its notices and outputs can work."""

import importlib.util
import shutil
from collections.abc import Iterator

from opftird.alarms.notices import Finding, check_notices
from opftird.errors import SettingsError
from opftird.outputs.csv_rows import Layout, make_layout
from opftird.site.settings import SiteSettings


def layout_for(site: SiteSettings) -> Layout:
    interval_s = getattr(site.source, "interval_s", None) or None
    return make_layout(site.output, site.gases, site.vapors, site.site.path_length_m, interval_s)


def missing_extras(site: SiteSettings) -> list[str]:
    """One message for each feature that is switched on and whose extra is not installed."""
    features = [("notices", "apprise", bool(site.notices.to)), ("modbus", "pymodbus", site.modbus.enabled)]
    return [
        f"{extra}: {module} is not installed. Install the extra: pip install 'opftird[{extra}]'."
        for extra, module, wanted in features
        if wanted and importlib.util.find_spec(module) is None
    ]


def command_fault(site: SiteSettings) -> str | None:
    if site.alarms.command and shutil.which(site.alarms.command[0]) is None:
        return f"alarms.command: {site.alarms.command[0]} is no program that can be run. Give its full path."
    return None


def check_reporting(site: SiteSettings, *, notify: bool = False) -> Iterator[Finding]:
    """For `check`. Only with `notify` does anything touch the network: each address then gets a test."""
    try:
        layout_for(site)
    except SettingsError as error:
        yield "fault", str(error)
    missing = missing_extras(site)
    for fault in filter(None, [*missing, command_fault(site)]):
        yield "fault", fault
    if not any(fault.startswith("notices") for fault in missing):
        yield from check_notices(site.notices, site.site.name, send=notify)
