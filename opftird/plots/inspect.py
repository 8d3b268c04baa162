"""The picture of one measurement."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from opftird.errors import OpftirdError
from opftird.measurement import Measurement, Spectrum

_BURST_POINTS = 100


def plot_measurement(measurement: Measurement, spectrum: Spectrum | None, path: Path) -> None:
    """An interferogram whole, around its centerburst and as a spectrum; anything else as the file holds it."""
    figure = Figure(figsize=(11, 7 if measurement.kind == "interferogram" else 4.5), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise OpftirdError(f"{path}: a plot's name must end in its format, such as .png, .svg or .pdf.")
    figure.suptitle(measurement.source.encode(errors="replace").decode(), fontweight="bold", parse_math=False)
    if measurement.kind == "interferogram":
        panels = figure.subplot_mosaic("wwb;sss" if spectrum else "wwb")
        _draw_interferogram(panels["w"], panels["b"], measurement)
        if spectrum:
            panels["s"].plot(spectrum.wavenumbers, spectrum.values, linewidth=0.5)
            panels["s"].set(xlabel="wavenumber, cm⁻¹", ylabel="single beam", xmargin=0)
    else:
        axes = figure.add_subplot()
        axes.plot(measurement.x, measurement.y, linewidth=0.6)
        named = ("x", "y") if measurement.kind == "other" else ("wavenumber, cm⁻¹", measurement.kind.replace("_", " "))
        axes.set(xlabel=named[0], ylabel=named[1], xmargin=0)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _draw_interferogram(whole: Axes, burst: Axes, measurement: Measurement) -> None:
    y, points = measurement.y, np.arange(len(measurement.y))
    finite = np.where(np.isfinite(y), y, 0)
    centerburst = int(np.abs(finite - np.median(finite)).argmax())
    near = slice(max(centerburst - _BURST_POINTS, 0), centerburst + _BURST_POINTS)
    whole.plot(points, y, linewidth=0.5)
    whole.set(title="Interferogram", xlabel="point", ylabel="as filed", xmargin=0)
    burst.plot(points[near], y[near], linewidth=0.8)
    burst.set(title="Centerburst", xlabel="point", xmargin=0)
