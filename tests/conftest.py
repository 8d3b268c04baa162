import os
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402 - BLAS reads the variables above when numpy is first imported.
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"

SLOWEST_FIRST = ("quantify", "calibration", "service", "sources", "weather", "qa", "cli", "reprocess", "stored")


def pytest_collection_modifyitems(items):
    """The long files start first, so that no worker is left alone with one at the end."""

    def rank(item):
        part = item.path.relative_to(Path(__file__).parent).parts[0]
        return SLOWEST_FIRST.index(part) if part in SLOWEST_FIRST else len(SLOWEST_FIRST)

    items.sort(key=rank)


@pytest.fixture(scope="session")
def data():
    """The folder of input with known answers. Tests that ask for it are skipped without it, except in CI."""
    if not (SHARED / "data").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("../shared/data is not here")
    return SHARED / "data"
