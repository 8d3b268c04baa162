"""A real file system that a test can fill."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest


class SmallDisk:
    """A real tmpfs, in a mount namespace that lasts as long as one sleeping process."""

    def __init__(self, folder, size_mb):
        folder.mkdir()
        self._folder, self._size_mb = folder, size_mb
        command = [
            "unshare",
            "-rm",
            "sh",
            "-c",
            f'mount -t tmpfs -o size={size_mb}m small "$0" && echo mounted && exec cat',
            folder,
        ]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.mounted = self._holder.stdout.readline() == b"mounted\n"
        self.enter = ["nsenter", "--user", "--mount", "--preserve-credentials", "--target", str(self._holder.pid)]
        self.seen_from_outside = Path(f"/proc/{self._holder.pid}/root{folder}")

    def remount(self, mode):
        subprocess.run([*self.enter, "mount", "-o", f"remount,bind,{mode}", self._folder], check=True)

    def fill(self):
        with pytest.raises(OSError, match="No space"), (self.seen_from_outside / "filler").open("ab") as file:
            file.write(bytes(self._size_mb + 1 << 20))

    def close(self):
        self._holder.communicate()


@contextmanager
def output_on_small_disk(rig, size_mb=4):
    try:
        disk = SmallDisk(rig.output, size_mb)
    except FileNotFoundError:
        pytest.skip("needs unshare")
    if not disk.mounted:
        pytest.skip("needs user namespaces; the test with a limit on file size covers the same ground")
    rig.output = disk.seen_from_outside
    try:
        yield disk
    finally:
        rig.kill()
        disk.close()
