"""Partial least squares (Shao et al. 2007), by the improved kernel algorithm of ikpls."""

import warnings

import numpy as np

from opftird.measurement import Floats

MAX_FACTORS = 40


def pls_vectors(white: Floats, ppm: Floats, conditions: Floats) -> Floats:
    """The regression vector for each number of factors, in rows, from examples that are free of noise.

    `conditions` holds the water, and the temperature and pressure as a station would report them. What the curve of
    growth can undo is taken out of the examples first, so that no factor is spent on it.
    """
    from ikpls.numpy import PLS

    gas = (ppm - ppm.mean()) / ppm.std()
    water, warmth, pressure = ((conditions - conditions.mean(axis=0)) / np.maximum(conditions.std(axis=0), 1e-9)).T
    of_gas = [gas**2, gas**3, gas**4, gas * warmth, gas**2 * warmth, gas * warmth**2, gas * pressure, gas * water]
    of_water = [water**2, water**3, water * warmth, water**2 * warmth, water * warmth**2]
    undone = np.column_stack([*of_gas, *of_water, warmth, warmth**2, pressure])
    undone -= undone.mean(axis=0)
    undone -= np.outer(gas, gas @ undone / len(gas))
    spectra = white - white.mean(axis=0)
    spectra -= undone @ np.linalg.lstsq(undone, spectra)[0]
    # These rows add to the covariance exactly what endless copies of each example, each with new noise, would.
    noise = np.sqrt(len(ppm)) * np.eye(white.shape[1])
    model = PLS(algorithm=2, center_X=False, center_Y=False, scale_X=False, scale_Y=False)
    with warnings.catch_warnings():
        # It warns when further factors have nothing left to explain.
        warnings.simplefilter("ignore")
        wanted = np.concatenate([ppm - ppm.mean(), np.zeros(len(noise))])
        model.fit(np.vstack([spectra, noise]), wanted, min(MAX_FACTORS, white.shape[1]))
    vectors = np.asarray(model.B[:, :, 0])
    # Once a factor adds nothing, those after it are made of rounding errors.
    idle = np.linalg.norm(np.diff(vectors, axis=0), axis=1) < 1e-6 * np.linalg.norm(vectors[:-1], axis=1)
    return np.asarray(vectors[: 1 + np.argmax(np.append(idle | ~vectors[1:].any(axis=1), True))])
