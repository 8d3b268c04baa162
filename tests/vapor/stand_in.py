"""Simulated scans as measurements."""

import numpy as np

from opftird.measurement import Acquisition, Measurement
from opftird.simulator.vapor import PassiveInstrument, random_presence, simulate_scans

USUAL = PassiveInstrument()


def measured(y, folding_wavenumber=USUAL.folding_wavenumber, kind="interferogram", flags=(), **acquisition):
    known = Acquisition(folding_wavenumber=folding_wavenumber, **acquisition)
    return Measurement("RUN#1", kind, y, 0, len(y) - 1, acquisition=known, flags=flags)


def labelled(count, seed, gas="SF6", instrument=USUAL):
    rng = np.random.default_rng(seed)
    presence = random_presence(count, rng)
    scans = simulate_scans(instrument, presence, rng)
    return [measured(y, instrument.folding_wavenumber) for y in scans], presence[gas]
