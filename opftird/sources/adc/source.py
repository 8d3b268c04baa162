"""The ADC source: scans from a stream of samples, and a new stream after an outage."""

import contextlib
import functools
import time
from collections.abc import Iterator

import numpy as np
import structlog

from opftird.errors import Check
from opftird.sources.adc.fringes import SPEED_TOLERANCE, samples_per_fringe
from opftird.sources.adc.iio import Iio, find_device
from opftird.sources.adc.samples import CLIPPED, Decoder, FrameLayout
from opftird.sources.adc.scans import CoaddedScan, ScanMaker
from opftird.sources.adc.settings import AdcSettings
from opftird.sources.adc.stream import CommandPipe, Device, EndedError, Fifo, Stream, require_fifo
from opftird.sources.delivery import Source, SourceContext
from opftird.sources.live import LiveSource, OutageError, Stopped
from opftird.sources.spool import new_ticket

REOPEN_AFTER_S = 1.0
TRIAL_FRAMES = 2**16
log = structlog.get_logger()


def open_source(settings: AdcSettings, context: SourceContext) -> Source:
    return LiveSource(context, "adc_failed", functools.partial(_acquire, settings, context))


def check_source(settings: AdcSettings, context: SourceContext) -> Iterator[Check]:
    try:
        if settings.fifo:
            # Reading would take samples from the daemon, and leaving would end the writer.
            require_fifo(settings.fifo)
            yield "ok", f"{settings.fifo}: a FIFO that can be read. Its samples were not looked at."
            return
        with contextlib.closing(Stream(_open_device(settings))) as stream:
            layout = stream.device.layout
            maker = ScanMaker(layout, settings, context.instrument, context.screening)
            received = _trial(stream, settings.silence_timeout_s)
    except OutageError as error:
        yield error.grade, f"{error}."
        return
    samples = Decoder(layout).decode(received)
    low_v, high_v = samples.detector_v.min(), samples.detector_v.max()
    span = f"{stream.device.name}: in a short trial the detector spans {low_v:.3g} to {high_v:.3g} V"
    if np.any(samples.marks & CLIPPED):
        yield "warning", f"{span}, and clips the ADC. Lower the gain, or widen the ADC's range."
    else:
        yield "ok", f"{span}."
    if settings.laser_channel is not None:
        fault = _fringe_fault(received, layout, maker)
        yield ("fault", f"{stream.device.name}: {fault}.") if fault else ("ok", "The fringes come at the stated rate.")


def _trial(stream: Stream, timeout_s: float) -> bytes:
    received, frame_bytes = b"", stream.device.layout.frame_bytes
    deadline = time.monotonic() + timeout_s
    while len(received) < TRIAL_FRAMES * frame_bytes and time.monotonic() < deadline:
        if chunk := stream.next_chunk():
            received += chunk.received
    if len(received) < 256 * frame_bytes:
        raise OutageError(_silence(stream.device, timeout_s))
    return received


def _open_device(settings: AdcSettings) -> Device:
    if settings.fifo:
        return Fifo(settings.fifo, settings)
    if settings.command:
        return CommandPipe(settings.command, settings)
    return Iio(find_device(settings.iio or ""), settings)


def _acquire(settings: AdcSettings, context: SourceContext, source: LiveSource) -> None:
    while True:
        scans = 0
        try:
            with contextlib.closing(Stream(_open_device(settings))) as stream:
                for scan in _scans(stream, settings, context, source):
                    _keep(scan, source)
                    scans += 1
                    if context.once and settings.iio:
                        return
        except OutageError as error:
            if not (context.once and isinstance(error, EndedError)):
                source.outage.report(str(error))
            elif not scans:
                source.outage.report(f"{error}; the stream was too short for a scan")
        if context.once:
            return
        source.pause_until(time.monotonic() + REOPEN_AFTER_S)


def _keep(scan: CoaddedScan, source: LiveSource) -> None:
    ticket = new_ticket(scan.time_s)
    source.spool.put(scan.measurement, ticket)
    source.outage.end()
    if scan.dropped:
        log.warning("sweeps_dropped", source=ticket.name, causes=scan.dropped)


def _scans(stream: Stream, settings: AdcSettings, context: SourceContext, source: LiveSource) -> Iterator[CoaddedScan]:
    device, timeout_s = stream.device, settings.silence_timeout_s
    maker = ScanMaker(device.layout, settings, context.instrument, context.screening)
    latest, steady_s = b"", time.monotonic()
    try:
        while True:
            source.pause_until(0)
            if chunk := stream.next_chunk():
                latest = chunk.received
                yield from maker.feed(chunk.received, chunk.time_s, overrun=chunk.overrun)
                if maker.steady:
                    latest, steady_s = b"", time.monotonic()
            if time.monotonic() - steady_s > timeout_s:
                cause = _trouble(device, latest, maker, timeout_s)
                if device.renewable or context.once:
                    raise OutageError(cause)
                # Sweeps from either side of a long break are not of the same air.
                yield from maker.finish()
                source.outage.report(cause)
                latest, steady_s = b"", time.monotonic()
    except (OutageError, Stopped):
        yield from maker.finish()
        raise


def _trouble(device: Device, latest: bytes, maker: ScanMaker, timeout_s: float) -> str:
    if len(latest) < 256 * device.layout.frame_bytes:
        return _silence(device, timeout_s)
    unsteady = "the fringes are not steady; check the laser's signal, source.laser_channel and source.sample_type"
    return f"{device.name}: {_fringe_fault(latest, device.layout, maker) or unsteady}"


def _silence(device: Device, timeout_s: float) -> str:
    return f"{device.name}: no samples for {timeout_s:g} s; check the ADC, its clock or trigger, and what feeds it"


def _fringe_fault(received: bytes, layout: FrameLayout, maker: ScanMaker) -> str | None:
    laser_v = Decoder(layout).decode(received).laser_v
    period = None if laser_v is None else samples_per_fringe(laser_v)
    if period is None:
        return "no fringes on the laser's channel; check the laser, the mirror's drive and source.laser_channel"
    measured_hz = maker.sample_rate_hz / period
    if abs(measured_hz / maker.scan_rate_hz - 1) > SPEED_TOLERANCE / 2:
        rates = f"the fringes come at {measured_hz:.0f} Hz, not {maker.scan_rate_hz:g}"
        return f"{rates}; check instrument.scan_rate_hz, source.sample_rate_hz and source.laser_channel"
    return None
