"""The floor, and what a whole command costs."""

import ctypes
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft

# A child's ru_maxrss starts from its parent's, so it reports its own peak.
WITH_PEAK = """
import atexit, runpy, sys
atexit.register(lambda: print(*(line for line in open("/proc/self/status") if "VmHWM" in line), file=sys.stderr))
runpy.run_module("opftird", run_name="__main__")
"""


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float = 0.0


def keep_freed_memory():
    """glibc returns a large array to the kernel, so the next faults on each page: half of a transform's time."""
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
    mallopt(-1, 256 << 20)  # M_TRIM_THRESHOLD


def transform_s(calls=100):
    """The median CPU time of one scipy.fft.rfft of 262,144 points in double precision."""
    values, times = np.random.default_rng(0).random(262_144), []
    for _ in range(calls):
        start = time.process_time()
        scipy.fft.rfft(values)
        times.append(time.process_time() - start)
    return statistics.median(times)


def stolen_s():
    """CPU time that the host of a virtual machine has given to others. It counts in every wall-clock time."""
    with Path("/proc/stat").open() as file:
        return int(file.readline().split()[8]) / os.sysconf("SC_CLK_TCK")


def cost_of(work):
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return Cost(time.perf_counter() - wall, time.process_time() - cpu)


def python(*arguments, cores=1, exit_codes=(0,)):
    """Run an interpreter on so many cores. Its children count toward the CPU time, and not toward the peak."""
    allowed = sorted(os.sched_getaffinity(0))[-cores:]
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    with tempfile.TemporaryFile("w+") as said:
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, stdout=said, stderr=said, preexec_fn=lambda: os.sched_setaffinity(0, allowed))
        wall_s, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        said.seek(0)
        text = said.read()
    if done.returncode not in exit_codes:
        sys.exit(f"{command[1:]} ended with code {done.returncode}:\n{text[-2000:]}")
    peak_kb = int(text.rpartition("VmHWM:")[2].split()[0]) if "VmHWM:" in text else 0
    return Cost(wall_s, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, peak_kb * 1024 / 1e6)


def opftird(*arguments, **options):
    return python("-c", WITH_PEAK, *arguments, **options)
