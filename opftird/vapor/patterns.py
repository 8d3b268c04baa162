"""What both classifiers do with a table of patterns, one scan in each row: choose rows, and find directions."""

import numpy as np
from numpy.typing import NDArray

from opftird.measurement import Floats

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


def principal_axes(deviations: Floats, count: int) -> Floats:
    """The columns along which the rows spread most, widest first. Axes without any spread are left out."""
    spread, axes = np.linalg.eigh(deviations.T @ deviations)
    return np.asarray(axes[:, spread >= 1e-12 * spread[-1]][:, ::-1][:, :count])


def contrast_axes(backgrounds: Floats, vapors: Floats, count: int, shrinkage: float = 0.0) -> Floats:
    """The columns along which vapor rows stray furthest, in standard deviations of the backgrounds.

    Both are deviations from the backgrounds' mean. Second moments are compared, not means: a vapor absorbs against a
    warm scene and emits against a cold one, so its mean may be nothing. `shrinkage` adds so much of the
    backgrounds' median variance in every direction, which keeps few rows from passing chance for structure.
    """
    variances, axes = np.linalg.eigh(backgrounds.T @ backgrounds / len(backgrounds))
    variances = np.maximum(variances, 1e-14 * variances[-1])
    typical = np.median(variances[-len(backgrounds) :])
    whitening = axes / np.sqrt(variances + shrinkage * typical)
    return np.asarray(whitening @ principal_axes(vapors @ whitening, count))


def spanning_subset(patterns: Floats, size: int) -> Indices:
    """Rows that span the variety of all: each is the furthest from those before it, in six principal components.

    This is Kennard and Stone's rule. A rare scene gets in early, however many alike scans crowd the collection.
    """
    if len(patterns) <= size:
        return np.arange(len(patterns))
    deviations = patterns - patterns.mean(axis=0)
    scores = deviations @ principal_axes(deviations, 6)
    # Without scaling, the scene's temperature alone would decide.
    scores /= np.maximum(scores.std(axis=0), np.finfo(float).tiny)
    squares = np.sum(scores**2, axis=1)
    distance = np.full(len(scores), np.inf)
    chosen = [int(squares.argmax())]
    while len(chosen) < size:
        last = chosen[-1]
        np.minimum(distance, squares - 2 * scores @ scores[last] + squares[last], out=distance)
        distance[last] = -np.inf
        chosen.append(int(distance.argmax()))
    return np.sort(chosen)


def block_folds(present: Mask, count: int) -> Indices:
    """Each row's fold: an unbroken run of each class, since scans taken one after the other are much alike."""
    folds = np.zeros(len(present), dtype=np.intp)
    for members in (np.flatnonzero(present), np.flatnonzero(~present)):
        folds[members] = np.arange(len(members)) * count // len(members)
    return folds
