"""The kinds of source. Each module offers `open_source(settings, context)` and `check_source(settings, context)`."""

import importlib
from collections.abc import Iterable
from typing import Protocol

from opftird.errors import Check
from opftird.sources.delivery import Source, SourceContext

MODULES = {
    "directory": "opftird.sources.directory.source",
    "serial": "opftird.sources.serial.source",
    "adc": "opftird.sources.adc.source",
}


class SourceSettings(Protocol):
    @property
    def type(self) -> str: ...


def open_source(settings: SourceSettings, context: SourceContext) -> Source:
    source: Source = importlib.import_module(MODULES[settings.type]).open_source(settings, context)
    return source


def check_source(settings: SourceSettings, context: SourceContext) -> Iterable[Check]:
    checks: Iterable[Check] = importlib.import_module(MODULES[settings.type]).check_source(settings, context)
    return checks
