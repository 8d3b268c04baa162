"""SpectroChemPy and HAPI, each at the part of the work that it shares with opftird."""

import contextlib
import importlib.util
import io
import json
import os
import shutil

import numpy as np

from benchmarks.measuring import cost_of
from opftird.atmosphere.grid import fine_grid
from opftird.atmosphere.library import open_library
from opftird.atmosphere.voigt import cross_section_cm2
from opftird.formats.read import read_file
from opftird.spectra.prepare import make_preparation, prepare
from opftird.spectra.settings import InstrumentSettings, SpectrumSettings


def spectrochempy_s(paths, scratch):
    """CPU time for each file to be read and transformed: by SpectroChemPy, if it is installed, and by opftird."""
    if importlib.util.find_spec("spectrochempy") is None:
        return None
    # Otherwise it asks the network for updates, and writes to the home folder.
    os.environ.update(SCP_CHECK_UPDATES="0", DOC_BUILDING="1", HOME=str(scratch))
    import spectrochempy

    preparation = make_preparation(InstrumentSettings(), SpectrumSettings())

    def theirs(path):
        scan = spectrochempy.read_spc(path)
        scan.x.set_laser_frequency()
        return scan.fft()

    def ours(path):
        return prepare(preparation, read_file(path).measurements[0])

    def succeeds(path):
        try:
            return theirs(path) is not None and ours(path) is not None
        except ValueError:  # Its Mertz transform fails where the centerburst lies past the middle.
            return False

    paths = list(filter(succeeds, paths))
    return [cost_of(lambda way=way: list(map(way, paths))).cpu_s / len(paths) for way in (theirs, ours) if paths]


def hapi_s(library, scratch, gas="CH4", band=(2900, 3025)):
    """CPU time for one cross-section, by HAPI and by opftird, and their largest difference over its peak."""
    grid, lines = fine_grid(*band), open_library(library).gas(gas)
    shutil.copyfile(next(library.glob(f"*{gas}.par")), scratch / f"{gas}.data")
    found = {}
    with contextlib.redirect_stdout(io.StringIO()):
        import hapi

        (scratch / f"{gas}.header").write_text(json.dumps(hapi.HITRAN_DEFAULT_HEADER | {"table_name": gas}))
        hapi.db_begin(str(scratch))
        air = {"Environment": {"T": 288.15, "p": 880 / 1013.25}, "Diluent": {"air": 1}}
        options = {"SourceTables": gas, "WavenumberGrid": grid.wavenumbers, "WavenumberWing": 25, **air}
        theirs = cost_of(lambda: found.update(theirs=hapi.absorptionCoefficient_Voigt(**options)[1]))
    cross_section_cm2(lines, grid, 0, 900)
    ours = cost_of(lambda: found.update(ours=cross_section_cm2(lines, grid, 15, 880)))
    return theirs.cpu_s, ours.cpu_s, float(np.abs(found["ours"] - found["theirs"]).max() / found["theirs"].max())
