"""Aligning a scan at its centerburst and scaling it to unit length.

The largest point is no safe origin: two lobes of opposite sign can be nearly as tall as each other. So the
instrument's usual centerburst is matched around that point, which also settles the sign.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opftird.errors import CalibrationError, UnusableError
from opftird.measurement import Floats, Measurement

REPORT_FOLDING_WAVENUMBER = 1974.75
"""The report counts in points of its own instrument, which sampled every eighth zero crossing."""
SAMPLING_TOLERANCE = 1e-3
"""About 1 cm⁻¹ at the vapors' bands: it lets a rounded header pass, and no other sampling."""
MIN_POINTS = 128


@dataclass(frozen=True, eq=False)
class Instrument:
    """What the training scans had in common, and a scan must have to be judged."""

    points: int
    folding_wavenumber: float
    long_wing_first: bool
    centerburst: Floats
    """The usual centerburst: an odd number of points, of unit length."""
    least_likeness: float
    """A scan that correlates less than this with the usual centerburst has none."""


@dataclass(frozen=True, eq=False)
class AlignedScans:
    """One scan in each row, with its centerburst in column `origin`."""

    rows: Floats
    origin: int
    folding_wavenumber: float

    @property
    def after(self) -> int:
        return int(self.rows.shape[1]) - self.origin

    def stretch(self, before: int, after: int) -> Floats:
        return self.rows[:, self.origin - before : self.origin + after]

    def own_points(self, report_points: float) -> int:
        """The points of this instrument that span as much path difference as so many of the report's."""
        return round(report_points * self.folding_wavenumber / REPORT_FOLDING_WAVENUMBER)


def check_layout(measurement: Measurement, points: int, folding_wavenumber: float) -> None:
    """Refuse what is no interferogram of this length and sampling."""
    if measurement.kind != "interferogram":
        kind = measurement.kind.replace("_", " ")
        raise UnusableError(f"{measurement.source}: a vapor model needs interferograms, and this is {kind} data.")
    if len(measurement.y) != points:
        raise UnusableError(
            f"{measurement.source}: the scan's length is {len(measurement.y)} points, and the vapor model's is "
            f"{points}. A model serves one length: train one on such scans, or set the instrument back."
        )
    folding = folding_of(measurement)
    if abs(folding - folding_wavenumber) > SAMPLING_TOLERANCE * folding_wavenumber:
        raise UnusableError(
            f"{measurement.source}: the scan's sampling folds at {folding:g} cm⁻¹, and the vapor model's at "
            f"{folding_wavenumber:g}. A model serves one sampling: train one on such scans, or set the instrument back."
        )


def folding_of(measurement: Measurement) -> float:
    folding = measurement.acquisition.folding_wavenumber
    if not folding:
        raise UnusableError(
            f"{measurement.source}: the scan does not state its sampling, which a vapor model must know. "
            "Save the scans in a format that does, such as MIDCOL, GRAMS or OPUS."
        )
    return folding


def aligned_stretch(instrument: Instrument, measurement: Measurement, before: int, after: int) -> Floats:
    """So many points before the centerburst and from it on, of the scan scaled to unit length and upright."""
    check_layout(measurement, instrument.points, instrument.folding_wavenumber)
    scan, length = _centered(measurement, instrument.long_wing_first)
    index, match = _match(scan, instrument.centerburst)
    if abs(match) < instrument.least_likeness * length:
        raise UnusableError(
            f"{measurement.source}: the scan has no centerburst like those that the vapor model was trained on. "
            "Look for a blocked view, a warm detector or a spike."
        )
    # The default's window fades out at both ends, so a few missing points do it no harm.
    if index < 0.9 * before or len(scan) - index < 0.95 * after:
        raise UnusableError(
            f"{measurement.source}: the centerburst lies too near an end of the scan for the vapor model, which reads "
            f"{before} points on one side and {after} on the other. Set the instrument back, or train anew."
        )
    return _cut(scan, index - before, index + after) * math.copysign(1 / length, match)


def _centered(measurement: Measurement, long_wing_first: bool) -> tuple[Floats, float]:
    """The forward sweep without its offset, and its length as a vector."""
    y = measurement.y[: len(measurement.y) // 2] if measurement.acquisition.two_sweeps else measurement.y
    scan = (y[::-1] if long_wing_first else y).astype(np.float64)
    scan -= np.add.reduce(scan) / len(scan)
    length = math.sqrt(scan.dot(scan))
    if not 0 < length < math.inf:
        raise UnusableError(f"{measurement.source}: the scan is flat or not finite. Check the detector and its cable.")
    return scan, length


def _match(scan: Floats, centerburst: Floats) -> tuple[int, float]:
    """Where the usual centerburst fits best near the scan's largest point, and the signed correlation there."""
    reach = len(centerburst) // 2
    first = int(np.abs(scan).argmax()) - reach
    matches = np.correlate(_cut(scan, first - reach, first + 3 * reach + 1), centerburst)
    best = int(np.abs(matches).argmax())
    return first + best, matches.item(best)


def _cut(scan: Floats, start: int, stop: int) -> Floats:
    """A slice, with zeros where it overhangs."""
    if start >= 0 and stop <= len(scan):
        return scan[start:stop]
    overhang = max(-start, stop - len(scan))
    return np.pad(scan, overhang)[start + overhang : stop + overhang]


def learn_instrument(measurements: Sequence[Measurement]) -> tuple[Instrument, int, int]:
    """The instrument, and how many points before and after the centerburst its scans can be relied on to hold."""
    points, folding = len(measurements[0].y), folding_of(measurements[0])
    for measurement in measurements:
        check_layout(measurement, points, folding)
    sample = [m for m in measurements[:: max(1, len(measurements) // 1000)] if 0 < np.ptp(m.y) < math.inf]
    if not sample or points < MIN_POINTS:
        raise CalibrationError(
            f"{measurements[0].source}: the scans are flat, or shorter than {MIN_POINTS} points. Train on others."
        )
    forward = [_centered(measurement, long_wing_first=False)[0] for measurement in sample]
    long_wing_first = bool(np.median([np.abs(scan).argmax() / len(scan) for scan in forward]) > 0.6)
    scans = [(scan[::-1] if long_wing_first else scan) / np.linalg.norm(scan) for scan in forward]
    centerburst = _usual_centerburst(scans, reach=int(np.clip(12 * folding / REPORT_FOLDING_WAVENUMBER, 12, 64)))
    indices, matches = np.array([_match(scan, centerburst) for scan in scans]).T
    likeness = np.abs(matches)
    sound = likeness >= 0.5 * np.median(likeness)
    instrument = Instrument(
        points, folding, long_wing_first, centerburst, 0.6 * float(np.quantile(likeness[sound], 0.01))
    )
    earliest, latest = np.quantile(indices[sound], [0.01, 0.99])
    # The margins leave the centerburst room to wander further than it did in training.
    return instrument, int(0.75 * earliest), int(0.9 * (len(scans[0]) - latest))


def _usual_centerburst(scans: Sequence[Floats], reach: int) -> Floats:
    peaks = [int(np.abs(scan).argmax()) for scan in scans]
    bursts = np.array([_cut(scan, peak - reach, peak + reach + 1) for scan, peak in zip(scans, peaks, strict=True)])
    # The most typical burst is the seed, since a mean over different lobes would blur.
    seed = bursts[np.abs(bursts @ bursts.T).sum(axis=1).argmax()]
    found = [(scan, *_match(scan, seed)) for scan in scans]
    total = np.sum([match * _cut(scan, index - reach, index + reach + 1) for scan, index, match in found], axis=0)
    return np.asarray(total / np.linalg.norm(total))
