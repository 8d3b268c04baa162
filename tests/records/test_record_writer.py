"""The ledger and its files, under any order of records, any batches, and any loss between commits."""

import tempfile
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opftird.errors import SettingsError
from opftird.record import Air, GasValue, Reason, Record, UnknownBand, VaporVerdict
from opftird.records.codec import decode_record, encode_record, to_ms
from opftird.records.columns import Layout, accepted_row, make_layout, record_of_row
from opftird.records.reading import read_records, time_span
from opftird.records.recovery import rebuild
from opftird.records.settings import OutputSettings
from opftird.records.writer import open_writer
from tests.records.plain_averages import assert_averages_match_the_records
from tests.running import rows
from tests.service.rig import published

MIDNIGHT = datetime(2026, 6, 11, tzinfo=UTC)
LAYOUT = Layout(gases=("NH3",), vapors=("SF6",))

text = st.text(st.characters() | st.sampled_from('=+-@;,"\n\r\0\udce9'), max_size=12)
gas_values = st.just(GasValue(None, None, ("no_value",))) | st.builds(
    GasValue, st.floats(-5, 5e4), st.floats(0, 9), st.sampled_from([(), ("poor_fit",), ("below_detection",)])
)
records = st.builds(
    Record,
    time_utc=(st.integers(-4_000_000, 4_000_000) | st.sampled_from([-300_000, 0, 299_999, 300_000])).map(
        lambda ms: MIDNIGHT + timedelta(milliseconds=ms)
    ),
    source=text,
    reasons=st.sampled_from([0, 0, 1]).flatmap(
        lambda count: st.tuples(*[st.builds(Reason, st.just("noise"), text)] * count)
    ),
    air=st.builds(
        Air, st.floats(-40, 40), st.floats(700, 1050), wind_speed_m_s=st.floats(0, 20), wind_from_deg=st.floats(0, 360)
    ),
    flags=st.sampled_from([(), (), ("maintenance",), ("uncertain_time",)]),
    gases=st.fixed_dictionaries({"NH3": gas_values}),
    vapors=st.fixed_dictionaries({"SF6": st.builds(VaporVerdict, st.floats(-9, 9), st.booleans())}),
)
series = st.lists(records, min_size=1, max_size=14, unique_by=lambda record: record.time_utc)


def test_unknown_bands_come_back_from_the_ledger_and_from_a_row():
    record = replace(
        at(0), unknown_bands=(UnknownBand(1196.3, 0.23, 1184, 1206), UnknownBand(2798.7, 2e-3, 2701, 3045))
    )
    assert decode_record(encode_record(record)) == record
    assert record_of_row(accepted_row(record, Layout(gases=("NH3",)))).unknown_bands == record.unknown_bands


def write(directory, some, layout=LAYOUT):
    with closing(open_writer(directory, layout)) as writer:
        for record in some:
            writer.add(str(record.time_utc), record)
        writer.commit()


def at(seconds, ppm=1.0, air=None, flags=()):
    value = GasValue(ppm, 0.01, flags)
    return Record(
        MIDNIGHT + timedelta(seconds=seconds),
        "scan",
        air=air or Air(25, 1013.25),
        gases={"NH3": value},
        path_length_m=200,
    )


def tear(directory, choice):
    for path in sorted(directory.glob("records/**/*.csv")):
        content = path.read_bytes()
        cut = choice.randrange(len(content) + 1)
        path.write_bytes(choice.choice([content, content[:cut], content[:cut] + bytes(len(content) - cut)]))
        if choice.random() < 0.2:
            path.unlink()


@settings(max_examples=20)
@given(series, st.randoms(use_true_random=True))
def test_no_order_batching_or_power_cut_changes_the_files(some, choice):
    with tempfile.TemporaryDirectory() as calm, tempfile.TemporaryDirectory() as stormy:
        calm, stormy = Path(calm), Path(stormy)
        write(calm, sorted(some, key=lambda record: record.time_utc))
        for _ in range(3):
            with closing(open_writer(stormy, LAYOUT)) as writer:
                for record in choice.sample(some, len(some) // 2):
                    if not writer.ledger.holds(str(record.time_utc)):
                        writer.add(str(record.time_utc), record)
                    if choice.random() < 0.3:
                        writer.commit(to_ms(record.time_utc))
            tear(stormy, choice)
        held = {record.time_utc for record in read_records(stormy)}
        write(stormy, [record for record in some if record.time_utc not in held])

        assert published(stormy) == published(calm)
        assert list(read_records(stormy)) == sorted(some, key=lambda record: record.time_utc)
        assert_averages_match_the_records(stormy, ["NH3"])


@settings(max_examples=20)
@given(series)
def test_a_ledger_rebuilt_from_the_files_gives_the_same_files_and_no_cell_is_a_formula(some):
    with tempfile.TemporaryDirectory() as directory:
        directory = Path(directory)
        write(directory, some)
        whole = published(directory)
        for path in directory.glob("ledger.sqlite*"):
            path.unlink()
        rebuild(directory, LAYOUT, "")
        for name in whole:
            (directory / name).unlink()
        write(directory, [])

        assert published(directory) == whole
        assert len(list(read_records(directory))) == len(some)
        for row in rows(directory, "accepted") + rows(directory, "rejected"):
            for cell in f"{row['source']};{row.get('detail', '')}".split(";"):
                assert cell.isprintable()
                assert not cell.lstrip().startswith(tuple("=+-@"))


def test_a_period_includes_its_start_and_not_its_end_across_pages(tmp_path):
    write(tmp_path, [at(second) for second in range(1200)])
    found = list(read_records(tmp_path, at(10).time_utc, at(1100).time_utc))
    assert [record.time_utc for record in found] == [at(second).time_utc for second in range(10, 1100)]
    assert time_span(tmp_path) == (MIDNIGHT, at(1199).time_utc)


def test_a_change_of_columns_starts_a_second_file_and_both_can_be_mended(tmp_path):
    write(tmp_path, [at(0)])
    write(tmp_path, [at(60)], replace(LAYOUT, ppm_m=True))
    whole = published(tmp_path)
    for name in whole:
        (tmp_path / name).unlink()
    write(tmp_path, [], Layout())

    assert published(tmp_path) == whole
    assert b"NH3_ppm_m" not in whole["records/accepted/2026-06-11.csv"]
    assert b"NH3_ppm_m" in whole["records/accepted/2026-06-11.2.csv"]
    assert [row["count"] for row in rows(tmp_path, "averages/5min")] == ["2"]


@pytest.mark.parametrize(("standard_c", "litres_per_mol"), [(None, 24.465 / 0.8), (0, 22.414)])
def test_mass_and_path_units_follow_the_molar_volume(tmp_path, standard_c, litres_per_mol):
    output = OutputSettings(extra_units=("mg_m3", "ppm_m"), mg_m3_at_c=standard_c)
    write(tmp_path, [replace(at(0, 2.0, Air(25, 0.8 * 1013.25)), path_length_m=150)], make_layout(output, ["NH3"], []))
    for row in (*rows(tmp_path, "accepted"), *rows(tmp_path, "averages/1h")):
        assert float(row["NH3_mg_m3"]) == pytest.approx(2 * 17.031 / litres_per_mol, rel=1e-4)
        assert (row["NH3_ppm_m"], row["NH3_sd_ppm_m"]) == ("300", "1.5")


def test_a_molar_mass_is_asked_for_and_never_guessed():
    with pytest.raises(SettingsError, match=r"molar_mass_g_mol.*dairy_odor"):
        make_layout(OutputSettings(extra_units=("mg_m3",)), ["NH3", "dairy_odor"], [])


def test_completeness_counts_against_the_usual_spacing_of_the_day(tmp_path):
    write(tmp_path, [at(second) for second in (*range(0, 300, 30), 300, 330, 360)])
    assert [row["completeness"] for row in rows(tmp_path, "averages/5min")] == ["1", "0.3"]


def test_winds_either_side_of_north_average_to_north_and_negative_values_count(tmp_path):
    winds = [Air(15, 900, wind_speed_m_s=2, wind_from_deg=bearing) for bearing in (300, 60)]
    write(tmp_path, [at(0, -0.3, winds[0], ("below_detection",)), at(60, 0.1, winds[1])])
    (row,) = rows(tmp_path, "averages/5min")
    assert (row["NH3_ppm"], row["NH3_flags"], row["wind_speed_m_s"], row["wind_from_deg"]) == ("-0.1", "", "1", "0")


@pytest.mark.parametrize(
    ("winds", "means"),
    [
        ([(5, None)] * 4 + [(0, None)], ("", "", "4")),
        ([(5, 90), (5, 90), (5, None), (5, None), (0, None)], ("4", "90", "4")),
        ([(5, 90), (5, 270)], ("0", "", "5")),
        ([(0, None)] * 2, ("0", "", "0")),
        ([(None, 90)], ("", "", "")),
    ],
)
def test_a_scalar_mean_stands_beside_the_vector_mean_which_needs_directions(tmp_path, winds, means):
    airs = [Air(15, 900, wind_speed_m_s=speed, wind_from_deg=bearing) for speed, bearing in winds]
    write(tmp_path, [at(second, air=air) for second, air in enumerate(airs)])
    (row,) = rows(tmp_path, "averages/5min")
    assert (row["wind_speed_m_s"], row["wind_from_deg"], row["wind_scalar_speed_m_s"]) == means


def test_a_window_is_written_only_once_it_has_ended(tmp_path):
    with closing(open_writer(tmp_path, LAYOUT)) as writer:
        for second in (0, 299, 300):
            writer.add(str(second), at(second))
            writer.commit(to_ms(at(second).time_utc))
    assert [row["count"] for row in rows(tmp_path, "averages/5min")] == ["2"]
    assert rows(tmp_path, "averages/1h") == []
