import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_all_of_the_package_and_gives_out_the_unit_the_rule_and_the_examples(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as packed:
        packed.extractall(tmp_path / "installed")
    sources = [path for path in (ROOT / "opftird").rglob("*.*") if "__pycache__" not in path.parts]
    assert [path for path in sources if not (tmp_path / "installed" / path.relative_to(ROOT)).exists()] == []

    (tmp_path / "installed/opftird/shipped/config/from-the-wheel.yaml").touch()
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "installed")}
    subprocess.run([sys.executable, "-m", "opftird", "files", "out"], cwd=tmp_path, env=environment, check=True)
    wanted = ("systemd/opftird.service", "hardware/99-opftird.rules", "config/dairy.yaml", "config/from-the-wheel.yaml")
    assert [name for name in wanted if not (tmp_path / "out" / name).is_file()] == []
