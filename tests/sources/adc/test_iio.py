import contextlib
import os
import struct
import threading

import numpy as np
import pytest

from opftird.simulator.adc import AdcRig
from opftird.simulator.instrument import simulate_scan
from opftird.sources.adc.iio import Iio, find_device, read_layout
from opftird.sources.adc.samples import Channel, Decoder
from opftird.sources.adc.settings import AdcSettings, parse_sample_type
from opftird.sources.adc.source import check_source, open_source
from opftird.sources.live import OutageError
from tests.simulator.small import SMALL
from tests.sources.adc.streams import TWO_CHANNELS, frames_of, percent_apart
from tests.sources.wired import context_in, take_all


def sysfs(root, types, attributes=None, *, old=False, enabled=1):
    """A device's folder as the kernel lays it out. Indexes need not be contiguous, nor follow the names."""
    device, buffer = root / "iio:device3", "buffer" if old else "buffer0"
    files = {"name": "ad7768", f"{buffer}/enable": 0, f"{buffer}/length": 2, f"{buffer}/data_available": 0}
    for number, (name, kind) in enumerate(types.items()):
        element = f"{'scan_elements' if old else buffer}/in_{name}"
        files |= {f"{element}_en": enabled, f"{element}_index": 4 * number, f"{element}_type": kind}
    for name, value in (files | ({"in_voltage_scale": 1000} if attributes is None else attributes)).items():
        (device / name).parent.mkdir(parents=True, exist_ok=True)
        (device / name).write_text(f"{value}\n")
    os.mkfifo(root / "node")
    return device


def adc(device, **more):
    return AdcSettings(type="adc", iio=str(device), iio_node=device.parent / "node", **more)


@pytest.mark.parametrize(
    ("notation", "stored", "count"),
    [
        ("le:s12/16>>4", "df fe", -19),
        ("le:s12/16>>0", "ff a7", 2047),
        ("be:u10/16>>2", "f8 07", 513),
        ("be:s24/32>>8", "80 00 00 5a", -(2**23)),
        ("le:S18/32>>0", "fe ff ff ff", -2),
        ("le:s24/24", "fe ff ff", -2),
        ("be:s24/24", "00 01 02", 258),
        ("le:s48/64>>2", "f7 ff ff ff ff ff 03 aa", -3),
        ("le:u8/8", "ff", 255),
        ("be:f32/32", "bf c0 00 00", -1.5),
        ("le:s16/16X2>>0", "05 00 09 00", 5),
    ],
)
def test_a_sample_is_shifted_masked_and_signed(notation, stored, count):
    frames = np.frombuffer(bytes.fromhex(stored), np.uint8)[None]
    assert Channel(0, parse_sample_type(notation)).counts(frames).tolist() == [count]


@pytest.mark.parametrize("notation", ["s16", "le:s17/16", "le:s16/16>>1", "le:f24/32", "le:s0/16", "le:s12/12"])
def test_an_impossible_type_is_refused(notation):
    with pytest.raises(ValueError, match="no sample type"):
        parse_sample_type(notation)


@pytest.mark.parametrize(("off", "position", "size"), [((), 16, 24), ((1, 2), 8, 16)])
def test_channels_are_aligned_as_in_the_kernels_own_example(tmp_path, off, position, size):
    device = sysfs(tmp_path, {f"voltage{n}": f"be:u{bits}/{bits}>>0" for n, bits in enumerate([16, 32, 32, 64])})
    for number in off:
        (device / f"buffer0/in_voltage{number}_en").write_text("0\n")
    layout = read_layout(device, adc(device, laser_channel=3))
    assert (layout.channels["laser"].position_bytes, layout.frame_bytes) == (position, size)


@pytest.mark.parametrize("old", [False, True])
def test_volts_follow_from_the_channels_own_scale_and_offset_or_the_shared_ones(tmp_path, old):
    types = {"timestamp": "le:s64/64>>0", "voltage1": "be:u12/16>>2", "voltage2-voltage3": "le:s16/16>>0"}
    attributes = {"in_voltage_scale": 9, "in_voltage1_scale": "0.500000000", "in_voltage_offset": -2048}
    attributes |= {"in_voltage-voltage_scale": 0.25, "in_voltage2-voltage3_offset": 4, "sampling_frequency": 256000}
    device = sysfs(tmp_path, types, attributes, old=old)
    layout = read_layout(device, adc(device, detector_channel="voltage2-voltage3"))
    frame = struct.pack("<q", 99) + struct.pack(">H", 3048 << 2 | 0xC003) + struct.pack("<h4x", -4004)
    samples = Decoder(layout).decode(2 * frame)
    assert (samples.detector_v.tolist(), samples.laser_v.tolist()) == ([-1, -1], [0.5, 0.5])
    assert layout.sample_rate_hz == 256_000


def test_a_device_is_found_by_its_name(tmp_path):
    device = sysfs(tmp_path, {"voltage0": "le:s16/16>>0"})
    assert find_device("ad7768", tmp_path) == find_device("iio:device3", tmp_path) == device
    with pytest.raises(OutageError, match=r"found: ad7768"):
        find_device("ad4630", tmp_path)


@pytest.mark.parametrize(
    ("attributes", "channel", "words"), [({}, 1, "source.full_scale_v"), (None, 5, "found: voltage0, voltage1")]
)
def test_check_names_what_the_device_lacks(tmp_path, attributes, channel, words):
    device = sysfs(tmp_path, {"voltage0": "le:s16/16>>0", "voltage1": "le:s16/16>>0"}, attributes)
    [(verdict, text)] = check_source(adc(device, laser_channel=channel), context_in(tmp_path))
    assert verdict == "fault"
    assert words in text


def test_a_full_buffer_marks_all_that_it_held_and_what_follows(tmp_path):
    device = sysfs(tmp_path, {"voltage0": "le:s8/8>>0"})
    suspect = suspicions(device, [100, 2**17, 100, 100, 100, 100, 100])
    assert suspect == [False, True, True, True, True, True, False]


@pytest.mark.parametrize(
    ("sign", "counts", "suspect"),
    [
        ("length_align_bytes", [2**17, 2**17, 2**18], [False, False, True]),
        (None, [2**16, 2**17], [False, True]),
    ],
)
def test_a_dma_buffer_counts_bytes_and_the_usual_one_frames(tmp_path, sign, counts, suspect):
    device = sysfs(tmp_path, {"voltage0": "le:s16/16>>0"})
    if sign:
        (device / "buffer0" / sign).write_text("8\n")
    assert suspicions(device, counts) == suspect


def test_a_count_above_the_buffers_length_can_only_be_bytes(tmp_path):
    device = sysfs(tmp_path, {"voltage0": "le:s24/32>>8"})
    assert suspicions(device, [2**18, 2**18, 2**19]) == [False, False, True]


def suspicions(device, counts):
    found = []
    with (
        contextlib.closing(Iio(device, adc(device, laser_channel=None))) as iio,
        (device.parent / "node").open("wb", 0) as node,
    ):
        for count in counts:
            (device / "buffer0/data_available").write_text(f"{count}\n")
            node.write(bytes(2**15))
            found.append(iio.read()[1])
    return found


def test_the_source_starts_the_buffer_makes_a_scan_and_stops_it(tmp_path):
    types = {"voltage1": "le:u16/16>>0", "voltage7": "le:s16/16>>0", "voltage0": "be:s24/32>>8"}
    attributes = {"in_voltage0_scale": 1e4 / 2**23, "in_voltage1_scale": 1e4 / 2**15, "in_voltage1_offset": -32768}
    device = sysfs(tmp_path, types, attributes | {"in_voltage_sampling_frequency": 1000}, enabled=0)
    (device / "buffer0/in_voltage7_en").write_text("1\n")
    y, enabled = simulate_scan(SMALL).y, []
    frames = frames_of(AdcRig(TWO_CHANNELS, sweeps=8), y)
    packed = np.zeros(len(frames), [("laser", "<u2"), ("padding", "<u2"), ("detector", ">i4")])
    packed["laser"], packed["detector"] = (frames[:, 1] >> 16) + 32768, frames[:, 0]

    def convert():
        with contextlib.suppress(BrokenPipeError), (tmp_path / "node").open("wb") as node:
            node.write(packed[:50_000].tobytes())
            enabled.append((device / "buffer0/enable").read_text())
            node.write(packed[50_000:].tobytes())

    threading.Thread(target=convert, daemon=True).start()
    settings = adc(device, points=4096, sweeps=4, sample_rate_hz=200_000)
    [scan], health = take_all(open_source(settings, context_in(tmp_path, once=True)))
    assert (scan.acquisition.scans, health.fault) == (4, None)
    assert percent_apart(scan.y, y) < 0.02
    assert [*enabled, (device / "buffer0/enable").read_text()] == ["1\n", "0\n"]
