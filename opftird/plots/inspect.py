"""The pictures of `opftird inspect`: one measurement, or its fit with a column for each window."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from opftird.measurement import Measurement, Spectrum
from opftird.plots import save_figure
from opftird.quantify.fit.measure import ScanFit
from opftird.quantify.fit.view import WindowView, views

_BURST_POINTS = 100


def plot_measurement(measurement: Measurement, spectrum: Spectrum | None, path: Path) -> None:
    """An interferogram whole, around its centerburst and as a spectrum; anything else as the file holds it."""
    figure = Figure(figsize=(11, 7 if measurement.kind == "interferogram" else 4.5), layout="constrained")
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
    save_figure(figure, path)


def _draw_interferogram(whole: Axes, burst: Axes, measurement: Measurement) -> None:
    y, points = measurement.y, np.arange(len(measurement.y))
    finite = np.where(np.isfinite(y), y, 0)
    centerburst = int(np.abs(finite - np.median(finite)).argmax())
    near = slice(max(centerburst - _BURST_POINTS, 0), centerburst + _BURST_POINTS)
    whole.plot(points, y, linewidth=0.5)
    whole.set(title="Interferogram", xlabel="point", ylabel="as filed", xmargin=0)
    burst.plot(points[near], y[near], linewidth=0.8)
    burst.set(title="Centerburst", xlabel="point", xmargin=0)


def plot_fit(fit: ScanFit, source: str, path: Path) -> None:
    """The measurement and the model, each gas's part, and the residual."""
    windows = views(fit.solution)
    figure = Figure(figsize=(max(5.5 * len(windows), 11), 9), layout="constrained")
    state = f"{fit.temperature_c:.1f} °C, {fit.pressure_hpa:.0f} hPa, shift {fit.optics.shift_ppm:.0f} ppm"
    title = f"{source}\n{state}, misfit {fit.misfit:.2f}  {' '.join(fit.findings.flags)}"
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    panels = figure.subplots(3, len(windows), sharex="col", squeeze=False, height_ratios=(3, 3, 1.5))
    for column, view in zip(panels.T, windows, strict=True):
        _draw_window(list(column), view, fit)
    for axes, label in zip(panels[:, 0], ("light", "transmittance of each gas", "residual, %"), strict=True):
        axes.set_ylabel(label)
    save_figure(figure, path)


def _draw_window(column: Sequence[Axes], view: WindowView, fit: ScanFit) -> None:
    light, gases, left = column
    x = view.wavenumbers
    light.plot(x, view.measured, ".", color="black", markersize=2.5, label="measured")
    light.plot(x, view.modelled, color="tab:red", linewidth=0.7, label="model")
    light.plot(x, view.continuum, "--", color="grey", linewidth=0.8, label="continuum")
    for name, transmittance in view.transmittances.items():
        label = f"{name} {fit.ppm[name]:.5g} ± {float(f'{fit.sd_ppm[name]:.2g}'):g} ppm".replace("$", r"\$")
        label += ", unexpected" if name in fit.findings.unexpected_ppm else ""
        gases.plot(x, transmittance, color=f"C{list(fit.ppm).index(name) % 10}", linewidth=0.8, label=label)
    percent = 100 / np.mean(view.continuum)
    residual = percent * (view.measured - view.modelled)
    left.axhspan(-2 * percent * view.noise, 2 * percent * view.noise, color="0.88", label="2 sd of noise")
    left.plot(x, residual, color="black", linewidth=0.6)
    if len(view.set_aside):
        left.plot(
            view.set_aside, residual[np.isin(x, view.set_aside)], "x", color="tab:red", markersize=3, label="set aside"
        )
    left.set(xlabel="wavenumber, cm⁻¹", xlim=(x[0], x[-1]))
    for axes in column:
        axes.legend(fontsize="small", loc="lower left")
