import os
import subprocess
import sys
from pathlib import Path

from tests.launching import Launcher, free_port
from tests.sweep.cluster import two_nodes

SUBMIT = Path(__file__).parents[2] / "jobs" / "submit.sh"


def test_a_submitted_jobs_results_outlive_the_cluster(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    port, output = free_port(), tmp_path / "lasting results"
    with two_nodes(tmp_path, dashboard_port=port) as cluster:
        done = subprocess.run(
            [SUBMIT, output, "-m", "clusters=1,2", "policies=20", "seeds=4", "budgets=[100,200]"],
            env=os.environ | cluster.env | {"RAY_API_SERVER_ADDRESS": f"http://127.0.0.1:{port}"},
            capture_output=True,
            text=True,
            timeout=180,
        )
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(Launcher(output).summary(".")) == 4
    assert [run.info.status for run in Launcher(output).runs()] == ["FINISHED"] * 2
