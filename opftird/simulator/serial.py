"""A stand-in spectrometer on a pseudo-terminal, with the faults of a serial line on request.

`BlockInstrument` is also the model for a firmware.
"""

import contextlib
import os
import random
import select
import struct
import threading
import time
import tty
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

import numpy as np

from opftird.errors import OpftirdError
from opftird.formats import blocks
from opftird.formats.blocks import Description, Frame, FrameFinder, InstrumentState, InstrumentStatus, encode_scan
from opftird.measurement import Measurement

PlainReply = Literal["text", "ieee-block"]
PLAIN_REQUEST = b"SCAN?"


class StandIn(Protocol):
    polls: int
    """How many have found a scan."""
    broken: bool

    def receive(self, received: bytes) -> list[bytes]:
        """The messages to send back. No bytes mean that the line is quiet."""


class BlockInstrument:
    """Speaks opftird's block protocol. A scan is used up only when the host frees it."""

    def __init__(self, scans: Iterator[Measurement], *, replay: bool, block_bytes: int = 1024) -> None:
        self.polls, self.broken = 0, False
        self._scans = (encode_scan(scan, in_volts=not replay, block_bytes=block_bytes) for scan in scans)
        self._replay = replay
        self._held, self._following = next(self._scans, None), next(self._scans, None)
        self._status = InstrumentStatus(InstrumentState.IDLE)
        self._finder = FrameFinder()

    def receive(self, received: bytes) -> list[bytes]:
        requests = self._finder.feed(received, quiet=not received)
        return [
            Frame(kind, request.tag, payload).encode()
            for request in requests
            if request.kind.isupper()
            for kind, payload in self._answer(request)
        ]

    def _answer(self, request: Frame) -> list[tuple[bytes, bytes]]:
        kind, payload = request.kind, request.payload
        ready = self._held if self._status.state == InstrumentState.READY else None
        if kind == blocks.IDENTIFY:
            size_bytes = len(self._held[1]) if self._held else 0
            fields = {"protocol": blocks.VERSION, "name": "opftird stand-in", "scan_bytes": size_bytes}
            return [(blocks.IDENTITY, blocks.encode_fields(fields))]
        if kind == blocks.QUERY or (kind in (blocks.START, blocks.FREE) and len(payload) == len(blocks.NO_TICKET)):
            if kind == blocks.START and payload != self._status.ticket:
                self._start(payload)
            elif kind == blocks.FREE and payload == self._status.ticket and ready:
                self._held, self._following = self._following, next(self._scans, None)
                self._status = InstrumentStatus(InstrumentState.IDLE, payload)
            return [(blocks.STATUS, self._status.encode())]
        if kind == blocks.DESCRIBE and ready:
            return [(blocks.DESCRIPTION, ready[0].encode())]
        if kind == blocks.READ and ready:
            return _blocks(*ready, payload)
        return [(blocks.ERROR, b"no scan is held" if kind in (blocks.DESCRIBE, blocks.READ) else b"bad request")]

    def _start(self, ticket: bytes) -> None:
        if self.broken:
            self._status = InstrumentStatus(InstrumentState.FAILED, ticket, message="the detector is warm")
        elif self._held is None:
            self._status = InstrumentStatus(InstrumentState.NO_SCAN, ticket)
        else:
            self.polls += 1
            self._status = InstrumentStatus(
                InstrumentState.READY, ticket, more=self._replay and self._following is not None
            )


def _blocks(description: Description, samples: bytes, run: bytes) -> list[tuple[bytes, bytes]]:
    try:
        first, count = blocks.BLOCK_RUN.unpack(run)
    except struct.error:
        return [(blocks.ERROR, b"bad request")]
    if first + count > description.block_count:
        return [(blocks.ERROR, b"no such block")]
    size = description.block_bytes
    return [
        (blocks.BLOCK, blocks.BLOCK_NUMBER.pack(number) + samples[number * size : (number + 1) * size])
        for number in range(first, first + count)
    ]


class PlainInstrument:
    """Answers the line `SCAN?` with numbers between commas, or with big-endian floats in an IEEE 488.2 block."""

    def __init__(self, scans: Iterator[Measurement], reply: PlainReply) -> None:
        self.polls, self.broken = 0, False
        self._scans, self._reply, self._unfinished = scans, reply, b""

    def receive(self, received: bytes) -> list[bytes]:
        *lines, self._unfinished = (self._unfinished[-100:] + received).split(b"\n")
        return [self._answer() for line in lines if line.strip() == PLAIN_REQUEST]

    def _answer(self) -> bytes:
        scan = None if self.broken else next(self._scans, None)
        if scan is None:
            return b"NO SCAN\n"
        self.polls += 1
        if self._reply == "text":
            return ",".join(f"{value:.9g}" for value in scan.y.tolist()).encode() + b"\n"
        samples = np.asarray(scan.y, ">f4").tobytes()
        return f"#{len(str(len(samples)))}{len(samples)}".encode() + samples + b"\n"


LineFault = Literal["silence", "garbage", "late", "unplug", "failure"]
QUIET_S = 0.1
UNREAD_S = 2.0


@dataclass(frozen=True)
class Faults:
    corrupt: float = 0.0
    """The fraction of messages in which a byte is changed, lost or doubled."""
    fault: LineFault | None = None
    every: int = 10
    """The fault strikes at every so many polls."""
    lasting_s: float = 10.0
    seed: int = 0


def serve(instrument: StandIn, link: Path, faults: Faults, stop: threading.Event) -> None:
    chance = random.Random(faults.seed)
    while not stop.is_set():
        with _plugged_in(link) as descriptor:
            _answer_until_unplugged(instrument, descriptor, faults, chance, stop)
        stop.wait(faults.lasting_s)


def _answer_until_unplugged(
    instrument: StandIn, descriptor: int, faults: Faults, chance: random.Random, stop: threading.Event
) -> None:
    faulty_until = 0.0
    while not stop.is_set():
        received = os.read(descriptor, 4096) if select.select([descriptor], [], [], QUIET_S)[0] else b""
        polls = instrument.polls
        instrument.broken = faults.fault == "failure" and time.monotonic() < faulty_until
        messages = instrument.receive(received)
        if faults.fault and instrument.polls > polls and instrument.polls % faults.every == 0:
            if faults.fault == "unplug":
                return
            faulty_until = time.monotonic() + faults.lasting_s
        if time.monotonic() < faulty_until:
            if faults.fault == "late":
                stop.wait(faults.lasting_s)
            elif faults.fault != "failure":
                messages = [chance.randbytes(len(message)) for message in messages if faults.fault == "garbage"]
        spoilt = (_corrupted(message, chance) if chance.random() < faults.corrupt else message for message in messages)
        _send(descriptor, b"".join(spoilt))


def _corrupted(message: bytes, chance: random.Random) -> bytes:
    at = chance.randrange(len(message))
    byte = message[at : at + 1]
    return (
        message[:at] + chance.choice([bytes([byte[0] ^ chance.randrange(1, 256)]), b"", 2 * byte]) + message[at + 1 :]
    )


def _send(descriptor: int, message: bytes) -> None:
    """What nobody reads is lost, as on a wire."""
    rest = memoryview(message)
    while rest and select.select([], [descriptor], [], UNREAD_S)[1]:
        with contextlib.suppress(BlockingIOError):
            rest = rest[os.write(descriptor, rest) :]


@contextlib.contextmanager
def _plugged_in(link: Path) -> Iterator[int]:
    if link.exists() and not link.is_symlink():
        raise OpftirdError(f"{link}: it exists and is no link. Give another path for --link.")
    ours, theirs = os.openpty()
    try:
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        # After kill -9, a link to /dev/pts/N would lead to whichever terminal gets that number next.
        mortal, terminal = Path(f"/proc/{os.getpid()}/fd/{theirs}"), Path(os.ttyname(theirs))
        target = mortal if mortal.resolve() == terminal else terminal
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(target)
        try:
            yield ours
        finally:
            if link.is_symlink() and link.readlink() == target:
                link.unlink()
    finally:
        os.close(ours)
        os.close(theirs)
