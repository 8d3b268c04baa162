from tests.formats.samples import interferogram, spc
from tests.running import opftird, rows

SITE = """
site: {timezone: America/Boise, temperature_c: 15, pressure_hpa: 880}
source: {path: scans}
weather: {path: met.dat}
screening: {enabled: false}
output: {directory: output}
"""


def test_gaps_marks_other_units_and_rotation_give_the_right_air_or_a_flag(tmp_path):
    (tmp_path / "site.yaml").write_text(SITE)
    (tmp_path / "met.dat.1").write_text("time,AirTC_Avg,BP_mbar_Avg\n2026-06-10 08:00,21.5,884\n")
    (tmp_path / "met.dat").write_text(
        "TIMESTAMP,Mast,Baro\nTS,Deg F,kPa\n2026-06-10 09:00,68,88.5\n"
        "2026-06-10 10:00,NAN,88.6\n2026-06-10 11:00,50,-9999\n"
    )
    (tmp_path / "scans").mkdir()
    for hour in range(8, 13):
        (tmp_path / f"scans/op20260610_{hour:02}0005.spc").write_bytes(spc([interferogram(1024, hour) * 2**29]))
    opftird("run", "-c", tmp_path / "site.yaml", "--once")
    found = [
        (float(row["temperature_c"]), float(row["pressure_hpa"]), [f for f in row["flags"].split() if "default_" in f])
        for row in rows(tmp_path / "output", "accepted")
    ]
    assert found == [
        (21.5, 884, []),
        (20, 885, []),
        (15, 886, ["default_temperature"]),
        (10, 880, ["default_pressure"]),
        (15, 880, ["default_temperature", "default_pressure"]),
    ]
