"""Files that instruments wrote, against what other readers and their own headers say."""

import csv
import re
from datetime import UTC, datetime

import numpy as np
import pytest

from opftird.errors import TruncatedError, UnreadableError
from opftird.formats.opus import read_opus
from opftird.formats.read import read_bytes, read_file


def test_every_spc_file_matches_the_values_that_other_readers_confirmed(data):
    with (data / "real/spc_expected.csv").open() as file:
        expected = list(csv.DictReader(file))
    assert {path.name for path in (data / "real/spc").iterdir()} <= {row["file"].split("/")[1] for row in expected}
    for row in expected:
        subfiles = read_file(data / "real" / row["file"]).measurements
        first = subfiles[0]
        found = {
            "subfiles": len(subfiles),
            "points": len(first.y),
            "first_x": first.first_x,
            "last_x": first.last_x,
            "first_y": first.y[0],
            "min_y": first.y.min(),
            "max_y": first.y.max(),
            "last_subfile_max_y": subfiles[-1].y.max(),
        }
        assert found == pytest.approx({key: float(row[key]) for key in found}, rel=1e-6), row["file"]


def test_every_jcamp_file_matches_its_own_header(data):
    paths = list((data / "real/jcamp").iterdir())
    assert len(paths) >= 11
    for path in paths:
        (spectrum,) = read_file(path).measurements
        header = dict(re.findall(r"##(NPOINTS|FIRSTY|MINY|MAXY)= *(\S+)", path.read_text("latin-1")))
        assert len(spectrum.y) == int(header.pop("NPOINTS")), path.name
        found = {"FIRSTY": spectrum.y[0], "MINY": spectrum.y.min(), "MAXY": spectrum.y.max()}
        for key, value in header.items():
            assert found[key] == pytest.approx(float(value), abs=0.01 * np.ptp(spectrum.y)), (path.name, key)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("F80A20-1.SPC", "Shimadzu"), ("UV-2600_labeled_DNA.spc", "0xCF"), ("md20220409s0e00a.0200", "holds no data")],
)
def test_a_foreign_or_empty_file_is_refused_with_its_name_and_the_cause(data, name, cause):
    with pytest.raises(UnreadableError, match=f"^{name}: .*{cause}") as refusal:
        read_file(data / "real/unreadable" / name)
    assert refusal.type is not TruncatedError


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("interferograms/087b4ana.spc", "interferogram"),
        ("interferograms/IFG_single.dpt", "interferogram"),
        ("spc/IG_BKGND.SPC", "single_beam"),
        ("midac/self_sbm.spc", "single_beam"),
        ("text/Test2.0.dpt", "absorbance"),
        ("spc/197b4a_b.spc", "absorbance"),
        ("spc/HCL.SPC", "transmittance"),
        ("spc/NDR0002.SPC", "other"),
        ("spc/m_evenz.spc", "other"),
    ],
)
def test_the_kind_is_right_whatever_the_header_or_log_says(data, name, kind):
    assert read_file(data / "real" / name).measurements[0].kind == kind


@pytest.mark.parametrize(
    "name",
    [
        "real/interferograms/IG_SAMP.SPC",
        "real/interferograms/test.0000",
        "real/midac/series/vent2021_08_11_0152_55_678_sbm.spc",
        "real/spc/174a4asc.spc",
        "real/spc/HCL.SPC",
        "campaign/background/stray_light.spc",
        "water_cell/samples/sample_01.spc",
    ],
)
def test_a_text_export_without_a_header_is_known_by_its_shape(data, name):
    original = read_file(data / name).measurements[0]
    text = "".join(f"{x:.5f}\t{y:.7g}\n" for x, y in zip(original.x, original.y, strict=True))
    assert read_bytes(text.encode(), "a.dpt").measurements[0].kind == original.kind


def test_each_log_dialect_gives_the_acquisition(data):
    def acquisition(name):
        return read_file(data / "real" / name).measurements[0].acquisition

    galactic, bio_rad, midac = map(acquisition, ("spc/Ft-ir.spc", "interferograms/IG_MULTI.SPC", "midac/self_sbm.spc"))
    assert (galactic.laser_wavenumber, galactic.scans, galactic.apodization) == (15796.7, 16, "norton_beer_strong")
    assert (bio_rad.laser_wavenumber, bio_rad.scan_rate_hz, bio_rad.resolution_wavenumber) == (15800.823, 5000, 8)
    assert bio_rad.folding_wavenumber == pytest.approx(15800.823 / 2)
    assert (midac.scans, midac.zero_fill, midac.apodization) == (4, 2, "triangular")
    assert midac.max_opd_cm == pytest.approx((32768 - 256) / 15798.037884)


def test_an_opus_file_gives_one_interferogram_a_channel_scaled_as_its_header_says(data):
    channels = read_file(data / "real/interferograms/so20170608.ifg.000").measurements
    assert [m.source for m in channels] == ["so20170608.ifg.000#1", "so20170608.ifg.000#2"]
    assert [m.y.max() for m in channels] == pytest.approx([-0.0146056153, 0.5317587852])
    assert channels[0].header_time == datetime(2017, 6, 8, 5, 45, 49, 786000, UTC)
    assert channels[0].acquisition.two_sweeps


def test_the_vendors_own_spectrum_is_given_only_on_request(data):
    content = (data / "real/interferograms/file.0").read_bytes()
    (beam,) = read_opus(content, "file.0", only="sm").measurements
    assert (beam.kind, len(beam.y)) == ("single_beam", 4927)
    assert read_bytes(content, "file.0").measurements[0].kind == "interferogram"


@pytest.mark.parametrize(
    "name",
    [
        "campaign/field/op20260610_110005.spc",
        "real/interferograms/087b4ana.spc",
        "real/interferograms/IG_MULTI.SPC",
        "real/interferograms/test.0000",
        "real/midac/self_sbm.spc",
        "real/jcamp/PE1800.DX",
        "real/omnic/interfero.SPA",
        "real/omnic/2-BaSO4_0.SPA",
    ],
)
@pytest.mark.parametrize("preallocated", [False, True])
def test_a_half_written_file_is_never_taken_for_whole(data, name, preallocated):
    content = (data / name).read_bytes()
    for size in np.linspace(0, 0.9 * len(content), 12).astype(int):
        with pytest.raises(TruncatedError):
            read_bytes(content[:size].ljust(len(content) * preallocated, b"\0"), name)
