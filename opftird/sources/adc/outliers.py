"""Finding the sweeps that disagree with the others of their scan."""

import numpy as np

from opftird.measurement import Floats

SEGMENT_POINTS = 256
MAX_FADE = 0.3
"""How far a stretch of a sweep may fade against the rest of it. Turbulence does less, and a bird more."""
FADE_SD = 6
MAX_NOISE_RATIO = 3
FLICKER = 0.1
"""The share of the signal by which sound sweeps may differ."""


def find_outliers(sweeps_v: Floats, max_spike_sd: float | None) -> list[str | None]:
    """What is wrong with each row of aligned sweeps, if anything. It takes three to outvote one.

    A puff of gas adds a pattern of its own and leaves the rest in place, so it passes: only a loss of the common
    signal, a spike or a rise in noise counts.
    """
    if len(sweeps_v) < 3:
        return [None] * len(sweeps_v)
    # Second differences leave out the wind, which does no harm to the spectrum.
    swings = _segments(np.diff(sweeps_v, 2, axis=1))
    usual = np.median(swings, axis=0)
    gains = np.einsum("isp,sp->i", swings, usual) / max(float(np.sum(usual**2)), 1e-30)
    residuals = swings - gains[:, None, None] * usual
    residual_rms, usual_rms = np.sqrt(np.mean(residuals**2, axis=2)), np.sqrt(np.mean(usual**2, axis=1))
    # The lower quartile, because gas and flicker add to the noise where the signal is strong.
    noise = np.quantile(residual_rms, 0.25, axis=1)

    missing = np.abs(np.mean(residuals * usual, axis=2))
    by_chance = FADE_SD * residual_rms * usual_rms / np.sqrt(SEGMENT_POINTS / 2)
    faded = missing > np.maximum(MAX_FADE * np.abs(gains)[:, None] * usual_rms**2, by_chance)
    flicker = FLICKER * np.abs(gains)[:, None] * np.abs(usual).max(axis=1)
    spiked = np.abs(residuals).max(axis=2) > (max_spike_sd or np.inf) * np.maximum(noise, 1e-30)[:, None] + flicker
    noisy = np.median(residual_rms - flicker, axis=1) > MAX_NOISE_RATIO * np.median(noise)
    causes = {"spike": spiked.any(axis=1), "noise": noisy, "beam interrupted": faded.any(axis=1) | (gains <= 0)}
    return [next((cause for cause, found in causes.items() if found[row]), None) for row in range(len(sweeps_v))]


def _segments(rows: Floats) -> Floats:
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % SEGMENT_POINTS)), mode="reflect")
    return padded.reshape(len(rows), -1, SEGMENT_POINTS)
