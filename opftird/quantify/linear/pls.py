"""Partial least squares (Shao et al. 2007), by the improved kernel algorithm of ikpls."""

import warnings

import numpy as np

from opftird.measurement import Floats

MAX_FACTORS = 40


def pls_vectors(white: Floats, ppm: Floats, weather: Floats) -> Floats:
    """The regression vector for each number of factors, in rows, from examples that are free of noise.

    `weather` holds the temperature and pressure that a station would have reported. What the curve of growth can
    undo is taken out of the examples first, so that no factor is spent on it.
    """
    from ikpls.numpy import PLS

    gas = (ppm - ppm.mean()) / ppm.std()
    warmth, pressure = ((weather - weather.mean(axis=0)) / weather.std(axis=0)).T
    undone = np.column_stack([gas**2, gas**3, warmth, warmth**2, pressure, gas * warmth, gas * pressure])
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
    return np.asarray(vectors[vectors.any(axis=1)])
