"""How well a model does: a calibration's validation, and a vapor detector's scores and frequency response."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from opftird.plots import save_figure
from opftird.quantify.linear.model import Validation
from opftird.vapor.evaluation import Trial
from opftird.vapor.firm import attenuation_db
from opftird.vapor.model import VaporModel
from opftird.vapor.network import BankAndNetwork
from opftird.vapor.plda import Plda

_CLASSES = ((False, "vapor absent", "#4477aa"), (True, "vapor present", "#ee7733"))


def plot_validations(path: Path, validations: Mapping[str, Validation]) -> None:
    """One row for each gas: read against true, the errors, and the choice of factors."""
    figure = Figure(figsize=(12, 0.6 + 3 * len(validations)), layout="constrained")
    rows = figure.subplots(len(validations), 3, squeeze=False)
    for (gas, validation), (line, errors, factors) in zip(validations.items(), rows, strict=True):
        _draw_readings(gas, validation, line, errors)
        _draw_factors(validation, factors)
    rows[0][0].legend(frameon=False)
    figure.suptitle("Cross-validation: each point is read by a model that has not met its scan")
    save_figure(figure, path, dpi=100)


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


def plot_trial(model: VaporModel, trial: Trial, path: Path) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    title = f"{model.gas}, {model.classifier_name}: {trial.correct_percent:.2f} % of {len(trial.scores)} scans correct"
    figure.suptitle(title, fontweight="bold", parse_math=False)
    axes = figure.subplot_mosaic([["scores", "scores"], ["spread", "response"]])
    _scores(axes["scores"], trial)
    _spread(axes["spread"], trial)
    if isinstance(model.classifier, Plda):
        _firm_response(axes["response"], model.classifier, model.instrument.folding_wavenumber)
    else:
        _network_response(axes["response"], model.classifier, model.instrument.folding_wavenumber)
    save_figure(figure, path)


def plot_run(trials: Mapping[str, Trial], path: Path) -> None:
    """The scores of several detectors on one run of scans, by title."""
    figure = Figure(figsize=(11, 2.4 * len(trials)), layout="constrained")
    for number, (title, trial) in enumerate(trials.items(), 1):
        axes = figure.add_subplot(len(trials), 1, number)
        axes.set_title(title, parse_math=False)
        _scores(axes, trial)
    save_figure(figure, path)


def _scores(axes: Axes, trial: Trial) -> None:
    numbers = np.arange(1, len(trial.scores) + 1)
    for present, label, color in _CLASSES:
        chosen = trial.present == present
        axes.plot(numbers[chosen], trial.scores[chosen], ".", markersize=4, color=color, label=label)
    wrong = (trial.scores > 0) != trial.present
    axes.plot(numbers[wrong], trial.scores[wrong], "o", fillstyle="none", color="black", label="wrong verdict")
    axes.axhline(0, color="black", linewidth=0.8)
    if np.nanmax(np.abs(trial.scores)) > 40:
        axes.set_yscale("symlog", linthresh=10)
    axes.set(xlabel="Scan", ylabel="Score (alarm above 0)")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _spread(axes: Axes, trial: Trial) -> None:
    judged = np.isfinite(trial.scores)
    # A dense cloud scores so high with PLDA that it would squeeze the rest into one bar.
    scores = np.clip(trial.scores, -40, 40)
    edges = np.histogram_bin_edges(scores[judged], 60).tolist()
    for present, _, color in _CLASSES:
        axes.hist(scores[judged & (trial.present == present)], edges, color=color, alpha=0.75)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(title="Spread of the scores", xlabel="Score (cut at ±40)", ylabel="Scans", yscale="log")


def _firm_response(axes: Axes, plda: Plda, folding_wavenumber: float) -> None:
    wavenumbers = np.linspace(0, folding_wavenumber, 2001)[1:-1]
    attenuation = attenuation_db(plda.coefficients, plda.before, wavenumbers, folding_wavenumber)
    axes.plot(wavenumbers, attenuation, linewidth=0.9, color="black")
    axes.invert_yaxis()
    axes.set(title="Frequency response of the FIRM filter", xlabel="Wavenumber (cm⁻¹)", ylabel="Attenuation (dB)")


def _network_response(axes: Axes, classifier: BankAndNetwork, folding_wavenumber: float) -> None:
    weights = classifier.network.axes[:, 0]
    axes.plot(classifier.bank.wavenumbers(folding_wavenumber), weights / weights[np.abs(weights).argmax()], "k.-")
    axes.axhline(0, color="gray", linewidth=0.5)
    axes.set(title="Frequency response of the main input", xlabel="Wavenumber (cm⁻¹)", ylabel="Weight of each filter")
