"""The Linux kernel's notation for a stored sample, such as `le:s12/16>>4`."""

import re
from typing import NamedTuple

_NOTATION = re.compile(r"(be|le):([suf])(\d+)/(\d+)(?:x(\d+))?(?:>>(\d+))?")


class SampleType(NamedTuple):
    big_endian: bool
    kind: str
    """`s` for two's complement, `u` for unsigned, `f` for IEEE 754."""
    bits: int
    storage_bytes: int
    repeat: int
    shift: int


def parse_sample_type(text: str) -> SampleType:
    # Some kernels print S and U in upper case where the padding need not be masked.
    match = _NOTATION.fullmatch(text.strip().lower())
    if match:
        order, kind, *numbers = match.groups("0")
        bits, storage, repeat, shift = map(int, numbers)
        sizes = (16, 32, 64) if kind == "f" else (8, 16, 24, 32, 64)
        if storage in sizes and 0 < bits <= storage - shift and (kind != "f" or bits == storage):
            return SampleType(order == "be", kind, bits, storage // 8, max(repeat, 1), shift)
    raise ValueError(f"{text.strip()!r} is no sample type; write one like le:s16/16, be:u24/32>>8 or le:f32/32")
