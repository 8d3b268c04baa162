from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from opftird.errors import TruncatedError, UnreadableError
from opftird.formats.read import read_bytes
from tests.formats.samples import interferogram, opus, opus_series

Y = interferogram().astype(np.float32)


def test_a_block_is_cut_to_its_points_and_scaled_and_its_date_has_the_day_first():
    (scan,) = read_bytes(opus(Y, csf=0.5), "a.0").measurements
    assert scan.y.tolist() == (Y / 2).tolist()
    assert scan.header_time == datetime(2019, 5, 3, 17, 34, 44, 641000, UTC)


def test_a_block_of_integers_is_not_read_as_floats():
    content = opus(range(4), data=np.array([5, -6, 7, 8], "<i4").tobytes(), dpf=2)
    assert read_bytes(content, "a.0").measurements[0].y.tolist() == [5, -6, 7, 8]


def test_a_file_without_an_interferogram_gives_its_spectrum():
    assert read_bytes(opus(Y, 0x407, dxu="WN"), "a.0").measurements[0].kind == "single_beam"


def test_a_series_gives_each_trace_its_own_time():
    first, second = read_bytes(opus_series([Y, -Y]), "a.0").measurements
    assert (second.source, second.y.tolist()) == ("a.0#2", (-2 * Y).tolist())
    assert second.header_time - first.header_time == timedelta(seconds=0.5)


def test_a_block_shorter_than_its_count_is_refused():
    with pytest.raises(TruncatedError):
        read_bytes(opus(Y, npt=300), "a.0")


def test_a_scan_from_a_higher_folding_zone_is_refused_rather_than_misplaced():
    with pytest.raises(UnreadableError, match="undersampled"):
        read_bytes(opus(Y, lfl=7899.0), "a.0")
