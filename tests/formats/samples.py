"""Small files of each format, packed here from the formats' layouts and not by the product's writers."""

import struct

import numpy as np


def interferogram(points=256, seed=0):
    """A noisy burst near the start, about 3 V high."""
    n = np.arange(points) - points // 4
    return 3 * np.exp(-((n / 5) ** 2)) * np.cos(0.9 * n) + np.random.default_rng(seed).normal(0, 1e-3, points)


def spc(rows, *, order="<", exponent=3, width=4, flags=0, types=(1, 1), ends=(0, 7899), log=None, x=None, date=0):
    """A new-format file. `rows` are the stored integers, or floats where the exponent is -128."""
    header = bytearray(512)
    flags |= 4 * (len(rows) > 1) | (width == 2) | 0x80 * (x is not None)
    fields = (flags, 0x4B + (order == ">"), 0, exponent, len(rows[0]), *ends, len(rows), *types, 4, 0, date)
    struct.pack_into(order + "BBBbIddIBBBBI", header, 0, *fields)
    body = b"" if x is None else np.asarray(x, order + "f4").tobytes()
    for index, row in enumerate(rows):
        body += struct.pack(order + "BbHff20x", 0, exponent * (len(rows) > 1), index, 5 * index, 5 * index + 5)
        body += np.asarray(row).astype(order + ("f4" if exponent == -128 else f"i{width}")).tobytes()
    if log is not None:
        struct.pack_into(order + "I", header, 248, 512 + len(body))
        body += struct.pack(order + "5I44x", 65 + len(log), 4096, 64, 0, 0) + log.encode() + b"\0"
    return bytes(header) + body


def old_spc(integers, exponent):
    header = bytearray(256)
    struct.pack_into("<BBhfffBBHBBBB", header, 0, 0, 0x4D, exponent, len(integers), 400, 4000, 1, 2, 1992, 4, 6, 15, 20)
    return bytes(header) + b"".join(struct.pack("<hH", value >> 16, value & 0xFFFF) for value in integers)


def midcol(scans, clocks, counted=None):
    header = bytearray(512)
    header[10:18], header[20:28] = b"05/12/26", clocks[0].encode()
    struct.pack_into("<h", header, 40, len(scans) if counted is None else counted)
    struct.pack_into("<hd", header, 120, len(scans[0]), 4.0)
    struct.pack_into("<dh", header, 170, 1974.75, 8)
    return bytes(header) + b"".join(
        struct.pack("<h10x10shhh36x", number, clock.encode(), 64, 1, 2) + np.asarray(y).astype("<i2").tobytes()
        for number, (y, clock) in enumerate(zip(scans, clocks, strict=True), 1)
    )


def opus_parameters(**values):
    block = b""
    for key, value in values.items():
        kind, packed = (
            (2, value.encode().ljust(len(value) // 4 * 4 + 4, b"\0"))
            if isinstance(value, str)
            else (0, struct.pack("<i", value))
            if isinstance(value, int)
            else (1, struct.pack("<d", value))
        )
        block += key.upper().encode() + struct.pack("<xhh", kind, len(packed) // 2) + packed
    return block + b"END" + bytes(5)


def opus_file(blocks):
    """`blocks` are pairs of a type code and bytes."""
    start, directory = 24 + 12 * (len(blocks) + 1), b""
    for code, content in blocks:
        directory += struct.pack("<3i", code, len(content) // 4, start)
        start += len(content)
    header = b"\n\n\xfe\xfe" + struct.pack("<d3i", 920622.0, 24, len(blocks) + 1, len(blocks))
    return header + directory + bytes(12) + b"".join(content for _, content in blocks)


def opus(y, code=0x807, data=None, **status):
    """0x807 is a sample's interferogram, and 0x407 its single beam."""
    status = {"dpf": 1, "npt": len(y), "fxv": 0.0, "lxv": len(y) - 1.0, "csf": 1.0, **status}
    return opus_file(
        [
            (code, data or np.asarray(y, "<f4").tobytes() + bytes(8)),
            (code | 0x10, opus_parameters(**status, dat="03/05/2019", tim="13:34:44.641 (GMT-4)")),
            (0x20, opus_parameters(lwn=15798.0, hfl=7899.0, res=4.0, apf="NBM", aqm="SN")),
        ]
    )


def opus_series(rows):
    """A rapid scan: one trace every 500 ms."""
    data = struct.pack("<6i", 0, len(rows), 24, 4 * len(rows[0]), 160, 0)
    for index, row in enumerate(rows):
        data += np.asarray(row, "<f4").tobytes() + struct.pack("<104xd24xd16x", 2.0, 500.0 * index)
    return opus(rows[0], 0x807 | 2 << 19, data)


def jcamp(table, points, form="XYDATA=(X++(Y..Y))", **fields):
    fields = {"XUNITS": "1/CM", "YUNITS": "ABSORBANCE", "FIRSTX": 1000, "LASTX": 999 + points, **fields}
    header = "".join(f"##{key}={value}\n" for key, value in fields.items())
    return f"##TITLE=test\n##JCAMP-DX=4.24\n{header}##NPOINTS={points}\n##{form}\n{table}\n##END=\n".encode()


TOA5 = """"TOA5","dairy","CR1000","1234","CR1000.Std.32","CPU:met.CR1","4321","Met"
"TIMESTAMP","RECORD","PTemp_C","AirTC_Avg","RH","BP_mbar_Avg","WS_ms_Avg","WindDir"
"TS","RN","Deg C","Deg C","%","mbar","meters/second","degrees"
"","","Smp","Avg","Smp","Avg","Avg","Smp"
"2026-06-10 11:00:00",0,31.2,21.5,40.5,884.6,1.5,245
"2026-06-10 11:10:00",1,31.4,22.5,39.5,884.4,2.5,250
"""


def omnic(values, codes=(2, 22), ends=(0, 0), sample=None, spectra=1):
    """After SpectroChemPy's description. `codes` are those of the x and the y unit."""
    header = struct.pack("<4xIIIff12xI8xI28xff", len(values), *codes, *ends, 16, 64, 15798, 2)
    blocks = [(2, header)] * spectra + [(3, np.asarray(values, "<f4").tobytes())]
    blocks += [] if sample is None else [(102, np.asarray(sample, "<f4").tobytes())]
    content = b"Spectral Data File\r\n".ljust(294, b"\0") + struct.pack("<HI4x", len(blocks), 3815378036)
    position = len(content) + 16 * len(blocks)
    for key, block in blocks:
        content += struct.pack("<HII6x", key, position, len(block))
        position += len(block)
    return content + b"".join(block for _, block in blocks)


def seeds():
    """Sound files for each reader, from which the property tests and the fuzzer start."""
    from opftird.formats.scan import write_scan
    from opftird.measurement import Measurement

    y = interferogram(96)
    own_x = bytearray(spc([np.r_[np.arange(8), np.arange(8)]], exponent=-128, flags=0xC0, types=(1, 2)))
    struct.pack_into("<I", own_x, 528, 8)
    return {
        "spc": [
            spc(
                [y * 2**29], log="SCANS=16\r\nLWN=15798\r\nZPD 24\r\nPOINTS 96\r\nSampling= UDR-2\r\n", date=2124829376
            ),
            spc([y * 2**13] * 2, order=">", width=2, types=(0, 0), date=2124829376),
            spc([y], exponent=-128, types=(1, 0), x=np.arange(96) ** 1.1 + 400),
            old_spc(range(1, 70), 4),
            bytes(own_x),
        ],
        "midcol": [midcol([y * 9000] * 2, ["23:59:59", "00:00:00"])],
        "opus": [opus(y), opus(y, 0x407, dxu="WN"), opus_series([y, y])],
        "omnic": [omnic(y, ends=(0, 95)), omnic(y[:20] ** 2, (1, 17), (4000, 400)), omnic(y[:8], (1, 15), (9, 2), y)],
        "scan": [write_scan(Measurement("a", "interferogram", y[:8], 0, 7))],
        "jcamp": [
            jcamp("1000A0JUk%T\n1006A1B@?", 10, DATE="26/06/10", TIME="11:00:05"),
            jcamp("1000 1.5 -2e-3+4\n1003 7", 4, YUNITS="ARBITRARY"),
            jcamp("1000,1; 1001,2\n1005,3", 3, "XYPOINTS=(XY..XY)"),
        ],
        "text": [
            "".join(f"{value:.4f}\n" for value in y).encode(),
            ("Titel\r\nWellenzahl;Extinktion\r\n" + "".join(f"{900 + n};0,{n}\r\n" for n in range(12))).encode(
                "utf-16"
            ),
            "".join(f"{900 + n},{value:.3f}\n" for n, value in enumerate(y)).encode(),
        ],
        "table": [b'Labels\nscan,SF6\n1,0\n\n"2",1\n', "scan;SF6\r\n1;0,5\r\n".encode("utf-16")],
        "weather": [
            TOA5.encode(),
            b"               Temp  Wind\n   Date   Time  Out Speed   Bar\n1/15/26 12:10a 35.6  11.0 30.12\n",
            b'Time zone: MST\ntime,"Date Time, GMT-07:00",T_Avg\n,,C\n2026-06-10 11:00,2026-06-10 11:00,20\n',
            "Date;Time;Temp (°F);Pressure\n06/09/26;11:50 PM;70,5;88,1\n06/10/26;11:00;71;NAN\n".encode("cp1252"),
        ],
    }
