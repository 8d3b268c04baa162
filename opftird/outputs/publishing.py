"""The outputs that show the site's present state, and the threads that keep them away from the records."""

import importlib
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import structlog

from opftird.measurement import Spectrum
from opftird.outputs.settings import ModbusSettings

OUTPUTS = {
    "page": "opftird.web.page",
    "metrics": "opftird.outputs.metrics",
    "modbus": "opftird.outputs.modbus",
}
"""For each output's name, the module whose `open_output(context)` returns it, or `None` where it is switched off."""

RETRY_S = 10.0

log = structlog.get_logger()


@dataclass(frozen=True)
class OutputContext:
    directory: Path
    modbus: ModbusSettings


@dataclass(frozen=True)
class Snapshot:
    status: Mapping[str, Any]
    """The content of `status.json`."""
    spectrum: Spectrum | None
    """That of the last accepted scan since the daemon started."""


class Output(Protocol):
    """It is opened, fed and closed on a thread of its own, so it may be slow, and may raise."""

    @property
    def every_s(self) -> float:
        """The shortest time between two snapshots. Those in between are skipped, but never the last."""

    def publish(self, snapshot: Snapshot) -> None: ...

    def close(self) -> None: ...


class Publisher:
    """Runs one output. A fault is logged once, shown in the status, and tried again."""

    def __init__(self, name: str, context: OutputContext) -> None:
        self.name = name
        self.fault: str | None = None
        self._context = context
        self._output: Output | None = None
        self._snapshot: Snapshot | None = None
        self._offered = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def offer(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._offered.set()

    def close(self, deadline: float) -> None:
        """Let it publish the last snapshot, if it can by that time on the monotonic clock."""
        self._closing.set()
        self._offered.set()
        self._thread.join(max(deadline - time.monotonic(), 0))

    def _run(self) -> None:
        last = False
        while not last:
            self._offered.wait()
            self._offered.clear()
            last = self._closing.is_set()
            pause_s = self._publish()
            if pause_s is None:
                return
            self._closing.wait(pause_s)
            if self._closing.is_set():
                self._offered.set()
        if self._output:
            self._output.close()

    def _publish(self) -> float | None:
        """Return how long to pause, or `None` if the output is switched off."""
        try:
            self._output = self._output or importlib.import_module(OUTPUTS[self.name]).open_output(self._context)
            if self._output is None:
                return None
            if self._snapshot:
                self._output.publish(self._snapshot)
        except Exception as error:
            if str(error) != self.fault:
                log.error("output_failed", output=self.name, cause=str(error) or repr(error))
            self.fault = str(error)
            return RETRY_S
        self.fault = None
        return self._output.every_s
