"""The source and the weather, which stay open for as long as their settings stay the same."""

from opftird.scans import open_site_source, open_site_weather
from opftird.service.books import Books
from opftird.site.settings import SiteSettings
from opftird.sources.delivery import Health, Source
from opftird.weather.lookup import WeatherSource


class Feeds:
    def __init__(self, once: bool) -> None:
        self.source: Source | None = None
        self._weather: WeatherSource | None = None
        self._once = once
        self._site: SiteSettings | None = None

    def open(self, site: SiteSettings, books: Books) -> tuple[Source, WeatherSource]:
        """Before a change of settings, every delivery that was taken must be done."""
        if self._site and site is not self._site:
            if self.source and _of_source(site) != _of_source(self._site):
                self.source.close()
                self.source = None
            if self._weather and (site.weather, site.site) != (self._site.weather, self._site.site):
                self._weather.close()
                self._weather = None
        self._site = site
        self._weather = self._weather or open_site_weather(site, live=not self._once)
        self.source = self.source or open_site_source(site, books.ledger.stamps, self._once)
        return self.source, self._weather

    def health(self) -> Health:
        return self.source.health() if self.source else Health()

    def faults(self) -> list[str]:
        return list(filter(None, [self.health().fault, self._weather.fault if self._weather else None]))

    def close(self) -> None:
        for feed in (self.source, self._weather):
            if feed:
                feed.close()


def _of_source(site: SiteSettings) -> object:
    return site.source, site.site.timezone, site.instrument, site.screening
