"""What a stand-in spectrometer answers on a serial line. It is also the model for a firmware."""

import struct
from collections.abc import Iterator
from typing import Literal, Protocol

import numpy as np

from opftird.formats import blocks
from opftird.formats.block_scan import Description, encode_scan
from opftird.formats.blocks import Frame, FrameFinder, State, Status
from opftird.measurement import Measurement

PlainReply = Literal["text", "ieee-block"]
PLAIN_REQUEST = b"SCAN?"


class Instrument(Protocol):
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
        self._status = Status(State.IDLE)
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
        ready = self._held if self._status.state == State.READY else None
        if kind == blocks.IDENTIFY:
            size_bytes = len(self._held[1]) if self._held else 0
            fields = {"protocol": blocks.VERSION, "name": "opftird stand-in", "scan_bytes": size_bytes}
            return [(blocks.IDENTITY, blocks.encode_fields(fields))]
        if kind == blocks.QUERY or (kind in (blocks.START, blocks.FREE) and len(payload) == len(blocks.NO_TICKET)):
            if kind == blocks.START and payload != self._status.ticket:
                self._start(payload)
            elif kind == blocks.FREE and payload == self._status.ticket and ready:
                self._held, self._following = self._following, next(self._scans, None)
                self._status = Status(State.IDLE, payload)
            return [(blocks.STATUS, self._status.encode())]
        if kind == blocks.DESCRIBE and ready:
            return [(blocks.DESCRIPTION, ready[0].encode())]
        if kind == blocks.READ and ready:
            return _blocks(*ready, payload)
        return [(blocks.ERROR, b"no scan is held" if kind in (blocks.DESCRIBE, blocks.READ) else b"bad request")]

    def _start(self, ticket: bytes) -> None:
        if self.broken:
            self._status = Status(State.FAILED, ticket, message="the detector is warm")
        elif self._held is None:
            self._status = Status(State.NO_SCAN, ticket)
        else:
            self.polls += 1
            self._status = Status(State.READY, ticket, more=self._replay and self._following is not None)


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
