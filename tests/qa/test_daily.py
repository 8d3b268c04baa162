"""The daemon's own quality control stays quiet on a sound instrument, and names each planted fault."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from opftird.errors import NewerFormatError, UnreadableError
from opftird.qa.control import breaches
from opftird.qa.daily import check_quality
from opftird.qa.record_checks import check_records
from opftird.record import Air, GasValue, Reason, Record
from opftird.site.loader import load_site
from tests.qa.bench import OPEN, START, air, config, lamp, scan

HUMID = Air(20, 1000, humidity_percent=50)


@pytest.fixture
def site(tmp_path):
    return load_site(config(tmp_path, "qa: {max_detection_limit_ppm: {nh3: 0.01}}"))


def records(day=0, count=64, flags=(), sd_ppm=0.001, **ppm):
    """Clean air, but for the gases given: each a number, or one value for every record."""
    usual = {"N2O": 0.338, "CH4": 1.95, "H2O": 11700, "NH3": np.random.default_rng(day).normal(0, 0.001, count)}
    series = {gas: np.broadcast_to(values, count) for gas, values in (usual | ppm).items()}
    return [
        Record(
            START + timedelta(days=day, minutes=n),
            str(n),
            air=HUMID,
            flags=flags,
            gases={gas: GasValue(float(values[n]), sd_ppm) for gas, values in series.items()},
        )
        for n in range(count)
    ]


def check(site, day, reference_utc=START, **fault):
    return check_quality(
        site, records(day, 6), lambda record: scan(**fault, seed=int(record.source) + 9 * day), reference_utc
    )


def breached(rows):
    return {name for name, detail in breaches(rows).items() if detail}


def value(rows, name, subject=""):
    return next(row.value for row in rows if (row.check, row.subject) == (name, subject))


def test_a_sound_instrument_passes_and_a_rerun_gives_the_same_rows(site):
    check(site, 0)
    rows = check(site, 1)
    assert not breached(rows)
    assert {"noise", "return_intensity", "resolution", "shift", "nonlinearity", "n2o", "ch4", "water"} <= set(
        breaches(rows)
    )
    assert check(site, 1) == rows


@pytest.mark.parametrize(
    ("fault", "name", "subject", "ratio"),
    [({"noise_v": 8e-5}, "noise", "2500", 4), ({"beam": 0.3 * OPEN, "noise_v": 6e-6}, "return_intensity", "987", 0.3)],
)
def test_a_change_from_the_usual_breaches(site, fault, name, subject, ratio):
    usual = value(check(site, 0), name, subject)
    rows = check(site, 1, **fault)
    assert breached(rows) == {name}
    assert value(rows, name, subject) / usual == pytest.approx(ratio, rel=0.15)


def test_a_drifting_laser_breaches(site):
    usual = value(check(site, 0, noise_v=2e-6), "shift", "1149.46")
    rows = check(site, 1, beam=lamp() * air(60, 0.06), noise_v=2e-6)
    assert breached(rows) == {"shift"}
    assert value(rows, "shift", "1149.46") - usual == pytest.approx(60, abs=5)


def test_wider_lines_breach(site):
    check(site, 0, noise_v=2e-6)
    assert breached(check(site, 1, beam=lamp() * air(half_width=0.5), noise_v=2e-6)) == {"resolution"}


def test_a_lasting_fault_never_becomes_the_usual_until_a_realignment(site):
    check(site, 0)
    assert all(breached(check(site, day, noise_v=1e-4)) == {"noise"} for day in (1, 2, 3))
    assert not breached(check(site, 4, START + timedelta(days=4), noise_v=1e-4))


@pytest.mark.parametrize(
    ("ppm", "names"),
    [
        ({}, set()),
        ({"N2O": 0.29}, {"n2o"}),
        ({"N2O": 0.38}, {"n2o"}),
        ({"N2O": [0.45] * 44 + [0.338] * 20}, set()),
        ({"CH4": 1.6}, {"ch4"}),
        ({"CH4": [1.6] * 20 + [5.0] * 44}, {"ch4"}),
        ({"CH4": [0.0] + [1.95] * 63}, set()),
        ({"H2O": 8000}, {"water"}),
        ({"NH3": np.random.default_rng(0).normal(0, 0.005, 64), "sd_ppm": 0.003}, {"detection_limit"}),
    ],
)
def test_the_air_is_its_own_standard(site, ppm, names):
    assert breached(check_quality(site, records(**ppm), lambda record: None)) == names


def test_the_detection_limit_is_not_spoilt_by_a_plume(site):
    ammonia = np.random.default_rng(0).normal(0, 0.001, 320)
    ammonia[100:180] += np.random.default_rng(1).uniform(0, 1, 80)
    rows = check_quality(site, records(count=320, NH3=ammonia), lambda record: None)
    assert value(rows, "detection_limit", "NH3") == pytest.approx(3 * np.sqrt(2) * 0.001, rel=0.25)


def test_air_that_is_never_steady_does_not_pass_for_a_detection_limit(site):
    rows = check_quality(site, records(NH3=np.random.default_rng(1).uniform(0, 1, 64)), lambda record: None)
    (row,) = (row for row in rows if (row.check, row.subject) == ("detection_limit", "NH3"))
    assert row.value == pytest.approx(3 * np.sqrt(2) * 0.001)
    assert "never steady" in row.detail


def test_the_noise_is_measured_where_the_air_changes_least(site):
    ammonia, loaded = np.arange(36.0) ** 2, []
    ammonia[1::4] = ammonia[2::4]
    check_quality(site, records(count=36, NH3=ammonia), lambda record: loaded.append(int(record.source)))
    assert sorted(loaded) == [n for n in range(36) if n % 4 in (1, 2)]


def test_a_gas_cell_is_not_taken_for_air(site):
    rows = check_quality(
        site, records(count=6) + records(1, flags=("maintenance", "qa_cell"), N2O=1.0), lambda record: None
    )
    assert value(rows, "n2o", "median") == 0.338


def test_with_nothing_to_go_on_no_alarm_is_raised_or_cleared(site):
    rejected = [replace(record, reasons=(Reason("noise", ""),), gases={}, air=None) for record in records()]
    assert breaches(check_quality(site, rejected, lambda record: scan())) == {"completeness": None}
    assert check_quality(site, [], lambda record: None) == []


def test_an_unreadable_archive_leaves_the_other_checks(site):
    def damaged(record):
        raise UnreadableError("damaged")

    found = breaches(check_quality(site, records(CH4=1.0), damaged))
    assert found["ch4"]
    assert "noise" not in found


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        ('{"version": 2}', NewerFormatError, "newer opftird"),
        ("\0\0", UnreadableError, "damaged"),
        ("[]", UnreadableError, "damaged"),
    ],
)
def test_usual_values_that_cannot_be_read_are_not_overwritten(site, content, error, message):
    site.output.directory.mkdir()
    (site.output.directory / "qa_usual.json").write_text(content)
    with pytest.raises(error, match=message):
        check(site, 0)


def test_the_checks_know_their_gases_by_any_name(site):
    names = {"N2O": "nitrous_oxide", "CH4": "methane", "H2O": "water", "NH3": "ammonia"}
    wrong = records(N2O=0.25, CH4=1.4, H2O=5000, NH3=np.random.default_rng(0).normal(0, 0.1, 64), sd_ppm=0.1)
    renamed = [replace(one, gases={names[gas]: value for gas, value in one.gases.items()}) for one in wrong]
    assert breached(check_records(START, renamed, site.qa)) == {"n2o", "ch4", "water", "detection_limit"}


def worn(day, flags=(), **state):
    sound = {"stray_light_percent": 2.0, "line_width_percent": 100.0, "fringe_percent": 0.0, "hum_percent": 0.0}
    diagnostics = sound | {"lines_pressure_hpa": 1000.0} | state
    return [replace(record, diagnostics=diagnostics) for record in records(day, 8, flags)]


def test_stray_light_that_has_doubled_is_told_with_the_day_that_it_was_usual(site):
    assert not breached(check_quality(site, worn(0), lambda record: None))
    rows = check_quality(site, worn(40, stray_light_percent=4.2), lambda record: None)
    assert breached(rows) == {"stray_light"}
    assert f"Stray light has doubled since {START.day} {START:%B}: clean the window" in breaches(rows)["stray_light"]


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        ("stray_light_changed", "stray_light"),
        ("line_shape_changed", "line_shape"),
        ("new_fringes", "fringes"),
        ("hum", "hum"),
        ("weather_contradicted", "weather"),
    ],
)
def test_wear_in_many_records_breaches_and_in_one_does_not(site, flag, name):
    assert not breached(check_quality(site, [*worn(0), *worn(0, (flag,))[:1]], lambda record: None))
    assert breached(check_quality(site, worn(1, (flag,)), lambda record: None)) == {name}
