from datetime import UTC, datetime

import numpy as np
import pytest

from opftird.errors import UnreadableError
from opftird.formats.omnic import read_omnic
from opftird.formats.read import read_bytes, read_file
from opftird.spectra.prepare import spectrum_as_filed
from tests.formats.samples import interferogram, omnic


@pytest.mark.parametrize(
    ("name", "points", "low", "high"),
    [
        ("interfero.SPA", 4160, -2.78563, 3.47847),
        ("spectre.SPA", 4160, -2.78563, 3.47847),
        ("2-BaSO4_0.SPA", 16384, -1.22733, 1.06693),
    ],
)
def test_the_samples_interferogram_is_the_measurement(data, name, points, low, high):
    (scan,) = read_file(data / "real/omnic" / name).measurements
    assert (scan.kind, len(scan.y)) == ("interferogram", points)
    assert (scan.y.min(), scan.y.max()) == pytest.approx((low, high), abs=6e-6)


def test_the_transform_matches_the_vendors_spectrum(data):
    (scan,) = read_file(data / "real/omnic/interfero.SPA").measurements
    (vendor,) = read_omnic((data / "real/omnic/spectre.SPA").read_bytes(), "a", vendors_spectrum=True).measurements
    assert scan.header_time == datetime(2020, 11, 25, 11, 13, 56, tzinfo=UTC)
    assert (vendor.kind, len(vendor.y)) == ("single_beam", 3734)
    assert (vendor.first_x, vendor.last_x) == pytest.approx((3999.71, 400.16), abs=0.006)
    spectrum = spectrum_as_filed(scan)
    own = np.interp(vendor.x, spectrum.wavenumbers, spectrum.values)
    misfit = own * (own @ vendor.y) / (own @ own) - vendor.y
    assert np.sqrt(np.mean(misfit**2)) < 0.005 * vendor.y.max()


@pytest.mark.parametrize(
    ("codes", "kind"), [((1, 17), "absorbance"), ((1, 16), "transmittance"), ((1, 11), "other"), ((3, 17), "other")]
)
def test_a_file_without_an_interferogram_gives_its_spectrum(codes, kind):
    (spectrum,) = read_bytes(omnic([1, 2, 4], codes, (1002, 1000)), "a.spa").measurements
    assert (spectrum.kind, spectrum.x.tolist(), spectrum.y.tolist()) == (kind, [1002, 1001, 1000], [1, 2, 4])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.srs", b"Spectral Exte File\r\n" + bytes(400), "OMNIC series"),
        ("a.spg", omnic(interferogram(), spectra=2), "OMNIC group of 2"),
        ("a.bsp", bytes.fromhex("d0cf11e0a1b11ae1") + bytes(600), "Agilent"),
        ("a.SEQ", bytes(range(256)), "Agilent"),
        ("a.dat", bytes(range(256)), "Agilent"),
        ("a.asp", b"20\n4000\n650\n1\n2\n4\n" + b"0.5\n" * 20, "Agilent"),
        ("a.SPE", bytes(range(256)), "Gasmet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_makers_file_is_refused_with_the_makers_name(name, content, cause):
    with pytest.raises(UnreadableError, match=f"^{name}: .*{cause}") as refusal:
        read_bytes(content, name)
    assert refusal.type is UnreadableError
