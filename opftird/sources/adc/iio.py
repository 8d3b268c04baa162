"""A Linux IIO buffer, after the kernel's `Documentation/iio/iio_devbuf.rst` and `ABI/testing/sysfs-bus-iio`."""

import contextlib
import errno
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from opftird.sources.adc.samples import Channel, FrameLayout, spanning
from opftird.sources.adc.settings import AdcSettings, SampleType, parse_sample_type
from opftird.sources.adc.stream import READ_BYTES
from opftird.sources.live import BusyError, OutageError

DEVICES = Path("/sys/bus/iio/devices")
BUFFER_FRAMES = 2**17
WATERMARK_FRAMES = 2**11
NEARLY_FULL = 0.9
_RULE = "install the udev rule that `opftird files` copies out"
Value = TypeVar("Value")


def find_device(name: str, devices: Path = DEVICES) -> Path:
    """Device numbers change with the order in which drivers load, so the name is the better key."""
    if (devices / name).is_dir():
        return devices / name
    names = {path.parent: _read(path, str) for path in sorted(devices.glob("iio:device*/name"))}
    found = [folder for folder, its_name in names.items() if its_name == name]
    if len(found) > 1:
        raise OutageError(f"{name}: {len(found)} IIO devices have this name; give a folder, such as {found[0]}")
    if not found:
        there = ", ".join(names.values()) or "none"
        raise OutageError(f"{name}: no such IIO device (found: {there}); check source.iio, and load its driver")
    return found[0]


def read_layout(device: Path, settings: AdcSettings) -> FrameLayout:
    """The enabled channels lie in the order of their index, each aligned to its own size, as is the whole frame."""
    elements = _elements(device)
    enabled = [path.name.removesuffix("_en") for path in elements.glob("in_*_en") if _read(path, int)]
    placed: dict[str, tuple[int, SampleType]] = {}
    end = largest = 0
    for name in sorted(enabled, key=lambda name: _read(elements / f"{name}_index", int)):
        sample_type = _read(elements / f"{name}_type", parse_sample_type)
        size = sample_type.storage_bytes * 2 ** (sample_type.repeat - 1).bit_length()
        position = end + -end % size
        placed[name], end, largest = (position, sample_type), position + size, max(largest, size)
    channels, names = {}, _names(settings)
    for role, name in names.items():
        if name not in placed:
            raise OutageError(f"{elements / name}_en: the channel cannot be enabled; check source.{role}_channel")
        scale = (1.0, 0.0) if role == "counter" else _scale(device, name, placed[name][1], settings)
        channels[role] = Channel(*placed[name], *scale)
    rate = _attribute(device, names["detector"], "sampling_frequency")
    return FrameLayout(end + -end % largest, channels, _read(rate, float) if rate else None)


class Iio:
    renewable = True

    def __init__(self, device: Path, settings: AdcSettings) -> None:
        node = settings.iio_node or Path("/dev", device.name)
        self.name = str(node)
        self._buffer = device / ("buffer0" if (device / "buffer0").is_dir() else "buffer")
        # The kernel lets only one program open the node, so this comes before anything is changed.
        try:
            self.descriptor = os.open(node, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise BusyError(f"{node}: another program reads the ADC, such as a running opftird") from None
            mend = _RULE if error.errno == errno.EACCES else "check that the ADC is plugged in"
            raise OutageError(f"{node}: {error.strerror}; {mend}") from None
        try:
            _write(self._buffer / "enable", 0)
            _choose_channels(device, settings)
            self.layout = read_layout(device, settings)
            self._capacity_frames = self._start()
        except OutageError:
            os.close(self.descriptor)
            raise
        self._suspect_frames = 0
        self._counts_bytes = self._uses_dma()

    def _uses_dma(self) -> bool:
        """Only a DMA buffer has `length_align_bytes` (since Linux 5.4), or holds its watermark at half its length."""
        with contextlib.suppress(OutageError):
            if _read(self._buffer / "watermark", int) == self._capacity_frames // 2:
                return True
        return (self._buffer / "length_align_bytes").exists()

    def _start(self) -> int:
        _write(self._buffer / "length", BUFFER_FRAMES)
        with contextlib.suppress(OutageError):
            _write(self._buffer / "watermark", WATERMARK_FRAMES)
        _write(self._buffer / "enable", 1, "the driver may need a trigger, or refuse this set of channels")
        return _read(self._buffer / "length", int)

    def read(self) -> tuple[bytes, bool]:
        """A full buffer drops new samples without a word, so the gap follows all that it holds."""
        waiting_frames = self._waiting_frames()
        received = os.read(self.descriptor, READ_BYTES)
        frames = len(received) // self.layout.frame_bytes
        if max(waiting_frames, frames) >= NEARLY_FULL * self._capacity_frames:
            self._suspect_frames = self._capacity_frames + 1
        suspect = self._suspect_frames > 0
        self._suspect_frames -= frames
        return received, suspect

    def _waiting_frames(self) -> int:
        """The kernel's manual says bytes. That holds for `industrialio-buffer-dma.c`; `kfifo_buf.c` counts frames."""
        try:
            count = _read(self._buffer / "data_available", int)
        except OutageError:
            return 0
        self._counts_bytes |= count > self._capacity_frames
        return count // self.layout.frame_bytes if self._counts_bytes else count

    def ending(self) -> tuple[str, bool]:
        return "the buffer has stopped; check that the ADC is plugged in", True

    def close(self) -> None:
        with contextlib.suppress(OutageError):
            _write(self._buffer / "enable", 0)
        os.close(self.descriptor)


def _choose_channels(device: Path, settings: AdcSettings) -> None:
    elements, wanted = _elements(device), _names(settings)
    there = sorted(path.name.removesuffix("_en") for path in elements.glob("in_*_en"))
    for role, name in wanted.items():
        if name not in there:
            listed = ", ".join(name.removeprefix("in_") for name in there) or "none"
            raise OutageError(f"{device}: no buffered channel {name[3:]} (found: {listed}); set source.{role}_channel")
    for name in set(there) - set(wanted.values()):
        # A channel that stays on is allowed for in the layout.
        with contextlib.suppress(OutageError):
            _write(elements / f"{name}_en", 0)
    for name in wanted.values():
        _write(elements / f"{name}_en", 1)
    rate = _attribute(device, wanted["detector"], "sampling_frequency")
    if rate and settings.sample_rate_hz and _read(rate, float) != settings.sample_rate_hz:
        _write(rate, round(settings.sample_rate_hz), "leave source.sample_rate_hz out, or give a rate that it offers")


def _elements(device: Path) -> Path:
    """Older kernels keep the scan elements apart from the buffer."""
    return device / ("buffer0" if (device / "buffer0").is_dir() else "scan_elements")


def _names(settings: AdcSettings) -> dict[str, str]:
    return {
        role: f"in_voltage{channel}" if isinstance(channel, int) else f"in_{channel.removeprefix('in_')}"
        for role, channel in settings.roles.items()
    }


def _attribute(device: Path, channel: str, attribute: str) -> Path | None:
    """The channel's own, else the one that its type, all inputs or the whole device share."""
    prefixes = f"{channel}_", re.sub(r"\d+", "", channel) + "_", "in_voltage_", "in_", ""
    return next((path for prefix in prefixes if (path := device / f"{prefix}{attribute}").is_file()), None)


def _scale(device: Path, channel: str, sample_type: SampleType, settings: AdcSettings) -> tuple[float, float]:
    scale, offset = _attribute(device, channel, "scale"), _attribute(device, channel, "offset")
    if scale:
        # IIO's unit of voltage is the millivolt.
        return _read(scale, float) / 1000, _read(offset, float) if offset else 0.0
    if "full_scale_v" in settings.model_fields_set:
        return spanning(sample_type, settings.full_scale_v)
    raise OutageError(f"{device}: the driver states no scale for {channel}; set source.full_scale_v")


def _read(path: Path, parse: Callable[[str], Value]) -> Value:
    try:
        return parse(path.read_text().strip())
    except (OSError, ValueError) as error:
        raise OutageError(f"{path}: it cannot be read ({getattr(error, 'strerror', error)})") from None


def _write(path: Path, value: int, mend: str = "check the driver") -> None:
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_TRUNC), "wb", buffering=0) as file:
            file.write(f"{value}\n".encode())
    except OSError as error:
        mend = _RULE if isinstance(error, PermissionError) else mend
        raise OutageError(f"{path}: {value} cannot be written ({error.strerror}); {mend}") from None
