"""The picture of a calibration's validation."""

import io
from collections.abc import Mapping
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from opftird.durable import replace_file
from opftird.quantify.linear.model import Validation


def plot_validations(path: Path, validations: Mapping[str, Validation]) -> None:
    """One row for each gas: read against true, the errors, and the choice of factors."""
    figure = Figure(figsize=(12, 0.6 + 3 * len(validations)), layout="constrained")
    rows = figure.subplots(len(validations), 3, squeeze=False)
    for (gas, validation), (line, errors, factors) in zip(validations.items(), rows, strict=True):
        _draw_readings(gas, validation, line, errors)
        _draw_factors(validation, factors)
    rows[0][0].legend(frameon=False)
    figure.suptitle("Cross-validation: each point is read by a model that has not met its scan")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    replace_file(path, picture.getvalue())


def _draw_readings(gas: str, validation: Validation, line: Axes, errors: Axes) -> None:
    true, read = validation.true_ppm, validation.read_ppm
    kinds = {"computed additions": slice(validation.scans, None), "the scans as measured": slice(validation.scans)}
    for (label, rows), color in zip(kinds.items(), ("tab:blue", "tab:orange"), strict=True):
        line.plot(true[rows], read[rows], ".", color=color, markersize=4, label=label)
        errors.plot(true[rows], 1e3 * (read - true)[rows], ".", color=color, markersize=4)
    line.axline((true.min(), true.min()), slope=1, color="gray", linewidth=0.8)
    errors.axhline(0, color="gray", linewidth=0.8)
    line.set(xlabel=f"{gas} put in, ppm", ylabel=f"{gas} read, ppm")
    errors.set(xlabel=f"{gas} put in, ppm", ylabel="Error, ppb")


def _draw_factors(validation: Validation, axes: Axes) -> None:
    if validation.factors is None:
        axes.set_axis_off()
        return
    counts, errors_ppm = validation.error_by_factors_ppm.T
    axes.plot(counts, 1e3 * errors_ppm, ".-")
    axes.set_ylim(0, 1.1e3 * min(errors_ppm.max(), 5 * errors_ppm.min()))
    axes.locator_params("x", integer=True)
    axes.axvline(validation.factors, color="tab:orange", label=f"{validation.factors} chosen")
    axes.set(xlabel="Factors", ylabel="Root mean square error, ppb")
    axes.legend(frameon=False)
