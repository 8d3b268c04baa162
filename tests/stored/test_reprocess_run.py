"""A run that the first release began can be resumed. A new setting goes into `_LATER_SETTINGS` for that."""

import json

from opftird.reprocess.destination import claim
from opftird.reprocess.inputs import Selection
from opftird.site.loader import load_site

SITE = """
site: {path_length_m: 200}
source: {type: directory, path: /scans}
weather: {type: file, path: /met.dat}
gases: {NH3: {alarm_ppm: 0.5}}
vapors: {SF6: {model: /SF6.npz}}
"""
VERSION_1 = {
    "site": "3cd2d84ece6c",
    "instrument": "46f077cc456c",
    "weather": "ecb3a44201ee",
    "screening": "ad8ee80e69d7",
    "spectrum": "33af271716f6",
    "gases": "77777638dd16",
    "vapors": "a66b7e73f1f2",
    "alarms": "7b3422f0c8b8",
    "output": "508b0dfa1b6b",
    "source": "0bb9b88c447c",
}


def test_the_same_settings_have_the_digests_that_version_1_stored(tmp_path):
    (tmp_path / "site.yaml").write_text(SITE)
    claim(load_site(tmp_path / "site.yaml"), tmp_path, Selection("source"), "abc")
    made_with = json.loads((tmp_path / "reprocess.json").read_text())["made_with"]
    assert {section: made_with[f"the section {section}"] for section in VERSION_1} == VERSION_1
