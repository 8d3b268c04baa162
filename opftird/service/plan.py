"""A site's settings, in the forms that the daemon's parts take."""

from dataclasses import dataclass
from pathlib import Path

from opftird.alarms.outbox import Addresses
from opftird.alarms.rules import Rules
from opftird.records.columns import Layout
from opftird.service.checkup import layout_for
from opftird.site.settings import SiteSettings


@dataclass(frozen=True)
class Plan:
    site: SiteSettings
    layout: Layout
    rules: Rules
    addresses: Addresses

    @property
    def directory(self) -> Path:
        return self.site.output.directory


def make_plan(site: SiteSettings) -> Plan:
    rules = Rules(site.alarms, site.gases, site.vapors, has_weather=site.weather is not None)
    return Plan(site, layout_for(site), rules, Addresses(site.site.name, site.alarms, site.notices))
