"""The C library's allocator, set up for commands that work through many scans."""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_arrays() -> None:
    """glibc hands a freed array back to the kernel, so that the next scan pays a fault for each of its pages."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 12 << 20)
