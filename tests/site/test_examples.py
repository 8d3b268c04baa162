from pathlib import Path

import pytest

from docs.write_settings import page
from opftird.site.loader import load_site

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("config", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.name)
def test_each_example_config_loads(config):
    assert f"type: {load_site(config).source.type}" in config.read_text()


def test_the_manual_lists_the_settings_as_they_are():
    assert (ROOT / "docs/settings.md").read_text(encoding="utf-8") == page(), "run: make docs"
