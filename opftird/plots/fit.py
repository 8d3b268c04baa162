"""The picture of one scan's fit: a column for each window."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from opftird.errors import OpftirdError
from opftird.quantify.fit.measure import ScanFit
from opftird.quantify.fit.view import WindowView, views


def plot_fit(fit: ScanFit, source: str, path: Path) -> None:
    """The measurement and the model, each gas's part, and the residual."""
    windows = views(fit.solution)
    figure = Figure(figsize=(max(5.5 * len(windows), 11), 9), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise OpftirdError(f"{path}: a plot's name must end in its format, such as .png, .svg or .pdf.")
    state = f"{fit.temperature_c:.1f} °C, {fit.pressure_hpa:.0f} hPa, shift {fit.optics.shift_ppm:.0f} ppm"
    title = f"{source}\n{state}, misfit {fit.misfit:.2f}  {' '.join(fit.findings.flags)}"
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    panels = figure.subplots(3, len(windows), sharex="col", squeeze=False, height_ratios=(3, 3, 1.5))
    for column, view in zip(panels.T, windows, strict=True):
        _draw_window(list(column), view, fit)
    for axes, label in zip(panels[:, 0], ("light", "transmittance of each gas", "residual, %"), strict=True):
        axes.set_ylabel(label)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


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
