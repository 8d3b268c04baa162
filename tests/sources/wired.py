"""What the tests of the serial and ADC sources share."""

import contextlib
import subprocess
import threading
from zoneinfo import ZoneInfo

from opftird.screening.settings import ScreeningSettings
from opftird.simulator.serial import Faults, serve
from opftird.sources.delivery import SourceContext
from opftird.spectra.settings import InstrumentSettings
from tests.running import OPFTIRD, wait_for


def context_in(folder, once=False, **instrument):
    settings = InstrumentSettings(**instrument), ScreeningSettings()
    return SourceContext(ZoneInfo("UTC"), *settings, folder / "spool", list, once)


def take_scans(source, count):
    scans = []
    while len(scans) < count:
        delivery = wait_for(lambda: source.take(0.5))
        scans += [item.value for item in delivery.items]
        source.done(delivery)
    return scans


def take_all(source):
    """The scans of a source that was opened with `once`, and its last health."""
    with contextlib.closing(source):
        scans = []
        while not (health := source.health()).exhausted:
            if delivery := source.take(0.05):
                scans.append(delivery.items[0].value)
                source.done(delivery)
        return scans, health


@contextlib.contextmanager
def answering(instrument, link, **faults):
    """A stand-in on a pseudo-terminal, in a thread."""
    stop = threading.Event()
    thread = threading.Thread(target=serve, args=(instrument, link, Faults(**faults), stop))
    thread.start()
    try:
        wait_for(link.exists)
        yield
    finally:
        stop.set()
        thread.join()


@contextlib.contextmanager
def stand_in(kind, link, *arguments):
    """`opftird simulate` as a process, which is killed at the end."""
    process = subprocess.Popen([*OPFTIRD, "simulate", kind, "--link", link, *map(str, arguments)])
    try:
        wait_for(link.exists)
        yield process
    finally:
        process.kill()
        process.wait()
