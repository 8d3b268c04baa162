"""`index.html`: when it is written, and the charts of the last day. `page_view` lays it out."""

import math
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Final

import numpy as np

from opftird.archive.reading import ScanFinder
from opftird.durable import replace_file
from opftird.errors import OpftirdError
from opftird.measurement import Spectrum
from opftird.outputs.settings import ModbusSettings
from opftird.outputs.status import Output, Snapshot, record_doubts
from opftird.record import Record
from opftird.records.codec import MILLISECOND
from opftird.records.reading import read_records, recent_span
from opftird.records.tally import RecordSummary
from opftird.spectra.prepare import spectrum_as_filed
from opftird.web.charts import Chart, time_axis, value_axis
from opftird.web.markup import Markup, minute, words
from opftird.web.page_view import Drawings, page_html
from opftird.web.panels import card, gas_chart, rejections_card, screening_cards, vapor_chart
from opftird.web.series import series_of

DAY = timedelta(days=1)
MOST_RECORDS = 10_000
"""An instrument that scans several times a second gets less than a day."""
HEARTBEAT_S = 30.0
BACKLOG_S = 60.0
REST_PER_WORK = 100
"""After drawing for a tenth of a second the charts rest for ten, so they take 1 % of a core at most."""
SETTINGS: Final = ("gases", "vapors", "screening")
NEWS: Final = ("site", "state", "level", "alarms", "warnings", "maintenance", "counts", *SETTINGS)


class Page:
    """The state and the latest values are cheap, and follow each change. The charts are drawn again when it pays."""

    every_s = 2.0

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._drawings = Drawings()
        self._drawn: object = None
        self._written: object = None
        self._drawn_at = self._written_at = -math.inf
        self._rest_s = 0.0

    def publish(self, snapshot: Snapshot) -> None:
        status = snapshot.status
        self._draw(snapshot)
        doubts = record_doubts(status, datetime.fromisoformat(status["updated_utc"]))
        content = [self._drawn_at, doubts, *(status[key] for key in NEWS)]
        if content != self._written or time.monotonic() - self._written_at >= HEARTBEAT_S:
            replace_file(self._directory / "index.html", page_html(status, self._drawings), sync=False)
            self._written, self._written_at = content, time.monotonic()

    def close(self) -> None:
        """The file stays, and says that the daemon stopped."""

    def _draw(self, snapshot: Snapshot) -> None:
        status, began_s = snapshot.status, time.thread_time()
        content = [status[key] for key in ("counts", *SETTINGS)]
        rest_s = max(self._rest_s, BACKLOG_S if status["state"] == "catching_up" else 0)
        if content == self._drawn or (time.monotonic() - self._drawn_at < rest_s and status["state"] != "stopped"):
            return
        try:
            self._drawings, self._drawn = draw(self._directory, snapshot), content
        except OpftirdError as error:
            # The state and the alarms matter most just when the ledger cannot be read.
            self._drawings = Drawings(f"The charts cannot be drawn. {error}")
        self._drawn_at, self._rest_s = time.monotonic(), REST_PER_WORK * (time.thread_time() - began_s)


def open_output(directory: Path, modbus: ModbusSettings) -> Output:
    return Page(directory)


def draw(directory: Path, snapshot: Snapshot) -> Drawings:
    """The day that ends with the newest record, so that a site that fell silent shows how it ended."""
    status = snapshot.status
    if not status["last_record"]:
        return Drawings()
    # A record that a wrong clock once dated years ahead must not hold the charts there.
    until = max(datetime.now(UTC), datetime.fromisoformat(status["last_record"]["time_utc"]))
    first, last = recent_span(directory, until, MOST_RECORDS) or (until, until)
    first = max(first, last - DAY)
    records = read_records(directory, first, last + MILLISECOND)
    series, times = (
        series_of(records, status["gases"], status["vapors"]),
        time_axis(first.timestamp(), last.timestamp()),
    )
    gases = {
        gas: gas_chart(gas, series.gases[gas], series, times, {"alarm": at["alarm_ppm"], "warning": at["warning_ppm"]})
        for gas, at in status["gases"].items()
    }
    vapors = {vapor: vapor_chart(vapor, series.vapors[vapor], series, times) for vapor in status["vapors"]}
    cards = [*screening_cards(series, times, status["screening"]), rejections_card(series)]
    if spectrum := snapshot.spectrum or _archived_spectrum(directory, status["last_accepted"]):
        cards.append(_spectrum_card(spectrum))
    return Drawings(f"Charts from {minute(first)} to {minute(last)} UTC.", gases, vapors, cards)


def _archived_spectrum(directory: Path, accepted: RecordSummary | None) -> Spectrum | None:
    """The pipeline has none to show after a restart, or where a site has no gases."""
    with suppress(OSError, OpftirdError):
        if accepted:
            record = Record(datetime.fromisoformat(accepted["time_utc"]), accepted["source"])
            scan = ScanFinder(directory, record.time_utc, record.time_utc + MILLISECOND)(record)
            return spectrum_as_filed(scan) if scan else None
    return None


def _spectrum_card(spectrum: Spectrum) -> Markup:
    wavenumbers, values, unit = spectrum.wavenumbers, spectrum.values, words(spectrum.kind)
    if spectrum.kind == "single_beam" and values.max() > 0:
        values, unit = values / values.max(), "single beam, share of its peak"
        lit = np.flatnonzero(values > 0.02)
        margin = len(values) // 50 + 1
        shown = slice(max(lit[0] - margin, 0), lit[-1] + margin)
        wavenumbers, values = wavenumbers[shown], values[shown]
    chart = Chart(value_axis(wavenumbers, margin=0), value_axis(values))
    drawn = chart.draw("The spectrum of the last accepted scan", chart.line(wavenumbers, values, "line.thin"))
    return card("Latest spectrum", drawn, unit=f"{unit}, against cm⁻¹")
