import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from tests.launching import Launcher


def test_a_study_runs_from_the_wheel_in_any_folder(tmp_path):
    (wheel,) = WheelBuilder(str(Path(__file__).parents[1])).build(
        directory=str(tmp_path), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    (folder := tmp_path / "elsewhere").mkdir()
    env = {"PYTHONPATH": str(tmp_path / "site")}
    where = [sys.executable, "-c", "import cklpe; print(cklpe.__file__)"]
    assert str(tmp_path) in subprocess.check_output(
        where, env=os.environ | env, cwd=folder, text=True
    )
    launcher = Launcher(folder)
    launcher.run("+experiment=lower_bound", "seeds=2", "output_dir=out", env=env)
    assert launcher.summary()["failure_exact"].is_finite().all()
    assert "lower bound" in (folder / "out" / "report.html").read_text(encoding="utf-8")
