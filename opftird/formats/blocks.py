"""The frames and scans of opftird's serial protocol, which `hardware/serial-protocol.md` defines."""

import dataclasses
import struct
import zlib
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, ValidationError

from opftird.errors import UnreadableError
from opftird.formats.contents import MAX_POINTS
from opftird.measurement import Acquisition, Apodization, Floats, Kind, Measurement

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


class InstrumentState(IntEnum):
    IDLE = 0
    MEASURING = 1
    READY = 2
    NO_SCAN = 3
    FAILED = 4


class InstrumentStatus(NamedTuple):
    state: InstrumentState
    ticket: bytes = NO_TICKET
    more: bool = False
    """Further scans lie ready, as in a replay."""
    message: str = ""

    def encode(self) -> bytes:
        return _STATUS.pack(self.state, self.more, self.ticket) + self.message.encode()


def decode_status(payload: bytes) -> InstrumentStatus:
    try:
        state, more, ticket = _STATUS.unpack_from(payload)
        return InstrumentStatus(
            InstrumentState(state), ticket, bool(more), payload[_STATUS.size :].decode(errors="replace")
        )
    except (struct.error, ValueError):
        raise UnreadableError(f"the status {payload[:16].hex(' ')} is not one of the protocol") from None


def encode_fields(fields: dict[str, object]) -> bytes:
    return "".join(f"{key}={value}\n" for key, value in fields.items() if value is not None).encode()


def decode_fields(payload: bytes) -> dict[str, str]:
    lines = (line.partition("=") for line in payload.decode(errors="replace").splitlines())
    return {key.strip(): value.strip() for key, _, value in lines}


SampleName = Literal["int16", "int32", "float32", "float64"]
_ACQUISITION_KEYS = [field.name for field in dataclasses.fields(Acquisition) if field.name != "two_sweeps"]


class Description(BaseModel):
    """Keys that it does not know are passed over, so that the protocol can grow."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    points: int = Field(ge=1, le=MAX_POINTS)
    sample: SampleName
    block_bytes: int = Field(ge=16, le=MAX_BLOCK_BYTES)
    scale: PositiveFloat
    unit: Literal["V", "unknown"]
    direction: Literal["forward", "reverse", "both"]
    scans: int | None = Field(None, ge=1)
    laser_wavenumber: PositiveFloat | None = None
    folding_wavenumber: PositiveFloat | None = None
    scan_rate_hz: PositiveFloat | None = None
    resolution_wavenumber: PositiveFloat | None = None
    max_opd_cm: PositiveFloat | None = None
    phase_resolution_wavenumber: PositiveFloat | None = None
    apodization: Apodization | None = None
    zero_fill: int | None = None
    kind: Kind = "interferogram"
    first_x: float = 0
    last_x: float | None = None

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return np.dtype(self.sample).newbyteorder("<")

    @property
    def size_bytes(self) -> int:
        return self.points * self.dtype.itemsize

    @property
    def block_count(self) -> int:
        return -(-self.size_bytes // self.block_bytes)

    def encode(self) -> bytes:
        return encode_fields(self.model_dump(exclude_defaults=True))


def decode_description(payload: bytes) -> Description:
    try:
        description = Description.model_validate(decode_fields(payload))
    except ValidationError as error:
        faults = "; ".join(f"{fault['loc'][0]}: {fault['msg'].lower()}" for fault in error.errors())
        raise UnreadableError(f"the scan's description breaks the protocol ({faults})") from None
    if description.kind != "interferogram" and description.last_x is None:
        raise UnreadableError("the scan's description breaks the protocol (a spectrum needs first_x and last_x)")
    return description


def decode_scan(description: Description, samples: bytes, volts_per_unit: float = 1.0) -> Measurement:
    """The scan in forward order, and in the unit of the site's files, which is `volts_per_unit` volts."""
    interferogram = description.kind == "interferogram"
    scale = description.scale / (volts_per_unit if interferogram and description.unit == "V" else 1)
    counts = np.frombuffer(samples, description.dtype)
    y = counts if description.sample == "float32" and scale == 1 else counts.astype(np.float64) * scale
    known = {key: getattr(description, key) for key in _ACQUISITION_KEYS}
    return Measurement(
        source="",
        kind=description.kind,
        y=y[::-1].copy() if interferogram and description.direction == "reverse" else y,
        first_x=description.first_x,
        last_x=description.points - 1 if description.last_x is None else description.last_x,
        acquisition=Acquisition(**known, two_sweeps=description.direction == "both"),
    )


def encode_scan(scan: Measurement, *, in_volts: bool, block_bytes: int = 1024) -> tuple[Description, bytes]:
    """The instrument's side: a scan in the smallest type of sample that loses nothing."""
    counts, scale = _narrowest(scan.y)
    description = Description.model_validate(
        {key: getattr(scan.acquisition, key) or None for key in _ACQUISITION_KEYS}
        | {"points": len(counts), "sample": counts.dtype.name, "block_bytes": block_bytes, "scale": scale}
        | {"unit": "V" if in_volts else "unknown", "direction": "both" if scan.acquisition.two_sweeps else "forward"}
        | {"kind": scan.kind, "first_x": scan.first_x, "last_x": scan.last_x}
    )
    return description, counts.astype(description.dtype).tobytes()


def _narrowest(y: Floats) -> tuple[NDArray[np.number], float]:
    if y.dtype == np.float32:
        return y, 1.0
    if np.isfinite(y).all():
        scale = 2.0 ** (max(int(np.frexp(np.abs(y).max())[1]), -900) - 31)
        counts = (y / scale).astype(np.int32)
        if np.array_equal(counts * scale, y):
            return counts, scale
    return y.astype(np.float64), 1.0
