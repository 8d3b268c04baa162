"""The frames of opftird's serial protocol, which `hardware/serial-protocol.md` defines."""

import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

from opftird.errors import UnreadableError

VERSION = 1
SYNC = b"\xa5\x5a"
HEADER = struct.Struct("<2scHH")
CHECKSUM = struct.Struct("<I")
OVERHEAD_BYTES = HEADER.size + CHECKSUM.size
BLOCK_NUMBER = struct.Struct("<I")
BLOCK_RUN = struct.Struct("<IB")
MAX_BLOCK_BYTES = 4096
MAX_PAYLOAD_BYTES = BLOCK_NUMBER.size + MAX_BLOCK_BYTES
NO_TICKET = bytes(12)
_STATUS = struct.Struct("<BB12s")

# Requests are capitals and answers are not, so that a line that echoes cannot answer for the instrument.
IDENTIFY, START, QUERY, DESCRIBE, READ, FREE = b"I", b"S", b"Q", b"D", b"R", b"F"
IDENTITY, STATUS, DESCRIPTION, BLOCK, ERROR = b"i", b"q", b"d", b"b", b"e"


class Frame(NamedTuple):
    kind: bytes
    tag: int
    """Chosen by the host and repeated in the answer, so that a late answer is known as such."""
    payload: bytes = b""

    def encode(self) -> bytes:
        body = HEADER.pack(SYNC, self.kind, self.tag, len(self.payload)) + self.payload
        return body + CHECKSUM.pack(zlib.crc32(body[len(SYNC) :]))


class FrameFinder:
    """Picks the sound frames out of a stream of bytes."""

    def __init__(self) -> None:
        self._pending = bytearray()
        self.wanted_bytes = HEADER.size
        """The fewest further bytes that could take it a step further."""

    def feed(self, received: bytes, *, quiet: bool = False) -> list[Frame]:
        """On a `quiet` line an unfinished frame will stay so, and may hide sound ones behind a damaged length."""
        frames: list[Frame] = []
        pending = self._pending
        pending += received
        while len(pending) >= HEADER.size:
            sync, kind, tag, length = HEADER.unpack_from(pending)
            end = OVERHEAD_BYTES + length
            plausible = sync == SYNC and length <= MAX_PAYLOAD_BYTES
            if plausible and len(pending) < end and not quiet:
                self.wanted_bytes = end - len(pending)
                return frames
            frame = Frame(kind, tag, bytes(pending[HEADER.size : HEADER.size + length])) if plausible else None
            if frame and frame.encode() == pending[:end]:
                frames.append(frame)
                del pending[:end]
            else:
                next_sync = pending.find(SYNC[0], 1)
                del pending[: next_sync if next_sync > 0 else len(pending)]
        if quiet:
            pending.clear()
        self.wanted_bytes = HEADER.size - len(pending)
        return frames


class State(IntEnum):
    IDLE = 0
    MEASURING = 1
    READY = 2
    NO_SCAN = 3
    FAILED = 4


class Status(NamedTuple):
    state: State
    ticket: bytes = NO_TICKET
    more: bool = False
    """Further scans lie ready, as in a replay."""
    message: str = ""

    def encode(self) -> bytes:
        return _STATUS.pack(self.state, self.more, self.ticket) + self.message.encode()


def decode_status(payload: bytes) -> Status:
    try:
        state, more, ticket = _STATUS.unpack_from(payload)
        return Status(State(state), ticket, bool(more), payload[_STATUS.size :].decode(errors="replace"))
    except (struct.error, ValueError):
        raise UnreadableError(f"the status {payload[:16].hex(' ')} is not one of the protocol") from None


def encode_fields(fields: dict[str, object]) -> bytes:
    return "".join(f"{key}={value}\n" for key, value in fields.items() if value is not None).encode()


def decode_fields(payload: bytes) -> dict[str, str]:
    lines = (line.partition("=") for line in payload.decode(errors="replace").splitlines())
    return {key.strip(): value.strip() for key, _, value in lines}
