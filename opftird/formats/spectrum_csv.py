"""A spectrum as a table of `wavenumber,value`."""

import math
from pathlib import Path

from opftird.durable import replace_file
from opftird.measurement import Spectrum


def write_spectrum_csv(path: Path, spectrum: Spectrum, column: str = "value") -> None:
    """A value that is not finite leaves its cell empty."""
    points = zip(spectrum.wavenumbers.tolist(), spectrum.values.tolist(), strict=True)
    rows = (f"{x:.6f},{y:.9g}\n" if math.isfinite(y) else f"{x:.6f},\n" for x, y in points)
    content = (f"wavenumber,{column}\n" + "".join(rows)).encode()
    if path.is_symlink() or (path.exists() and not path.is_file()):
        # A link or a pipe is written through, not replaced.
        path.write_bytes(content)
    else:
        replace_file(path, content, sync=False)
