import shutil

import pytest

from opftird.simulator.site import write_site
from tests.running import opftird
from tests.service.rig import END, SPECTROMETER, Receiver, Rig


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    rig.kill()


@pytest.fixture
def receiver():
    receiver = Receiver()
    yield receiver
    receiver.close()


@pytest.fixture(scope="session")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    write_site(folder, END, SPECTROMETER)
    opftird("calibrate", "-c", folder / "site.yaml")
    return folder


@pytest.fixture
def site(calibrated, tmp_path):
    rig = Rig(tmp_path)
    shutil.copytree(calibrated, tmp_path, dirs_exist_ok=True)
    yield rig
    rig.kill()
