import os
import re
import secrets
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import yaml

from cklpe.sweep.execution.head import why_silent
from tests.launching import Launcher, free_port, wait_for
from tests.sweep.cluster import two_nodes

JOBS = Path(__file__).parents[2] / "jobs"


def command_lines(pid):
    found = set()
    with suppress(psutil.NoSuchProcess):
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                found.add(" ".join(process.cmdline()))
    return found


@pytest.mark.slow
def test_a_jobs_results_outlive_the_cluster_and_its_uri_stays_private(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    port, output, secret = free_port(), tmp_path / "lasting results", secrets.token_hex(8)
    uri = f"sqlite:///{tmp_path}/{secret}.db"
    words = "-m", "clusters=choice(1,2)", "policies=20", "seeds=4", "budgets=[100,200]"
    with two_nodes(tmp_path, dashboard_port=port) as cluster, open("said", "w") as said:
        wait_for(lambda: not why_silent(f"127.0.0.1:{port}"))
        submit = subprocess.Popen(
            [JOBS / "submit.sh", output, *words, f"tracking.uri='{uri}'"],
            env=os.environ | cluster.env | {"RAY_API_SERVER_ADDRESS": f"http://127.0.0.1:{port}"},
            stdout=said,
            stderr=said,
        )
        wait_for(lambda: Path("said").stat().st_size)
        seen = set()
        for _ in range(900):
            seen |= command_lines(os.getpid())
            with suppress(subprocess.TimeoutExpired):
                submit.wait(0.2)
                break
        submit.kill()
        assert submit.returncode == 0, Path("said").read_text()
        kept = [path for path in cluster.temp.rglob("*") if path.is_file()]
        leaks = [path.name for path in kept if secret.encode() in path.read_bytes()]
    assert any("cklpe.launch" in line for line in seen)
    assert [line for line in seen if secret in line] == []
    # The sweep itself prints where it logged to, with any password hidden.
    assert "raylet.out" in {path.name for path in kept}
    assert [name for name in leaks if not name.startswith("job-driver")] == []
    assert len(Launcher(output).summary(".")) == 4
    assert [run.info.status for run in Launcher(output).runs(uri)] == ["FINISHED"] * 2


def test_deleting_the_rayjob_keeps_the_volume():
    (job,) = yaml.safe_load_all((JOBS / "rayjob.yaml").read_text())
    claim = yaml.safe_load((JOBS / "volume.yaml").read_text())
    assert (job["kind"], claim["kind"]) == ("RayJob", "PersistentVolumeClaim")
    cluster = job["spec"]["rayClusterSpec"]
    (volume,) = cluster["headGroupSpec"]["template"]["spec"]["volumes"]
    assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
    assert f"RAY_VERSION={cluster['rayVersion']}\n" in (JOBS / "Dockerfile").read_text()


def test_the_slurm_script_leaves_a_nodes_size_to_the_user():
    """sbatch refuses each of these beside a sibling, and a fixed size shuts out smaller nodes."""
    options = set(re.findall(r"^#SBATCH --([\w-]+)", (JOBS / "slurm.sh").read_text(), re.MULTILINE))
    assert not options & {"mem", "mem-per-cpu", "mem-per-gpu", "cpus-per-task", "ntasks-per-node"}
    assert "no-kill" in options  # or the loss of one node ends the job


# As srun does, it tells the task which node it is on and how many CPUs that has.
SRUN = """
for option; do
  case $option in
    --nodelist=a) export SLURMD_NODENAME=a SLURM_CPUS_ON_NODE=8;;
    --nodelist=b) export SLURMD_NODENAME=b SLURM_CPUS_ON_NODE=4;;
    --mem=*) unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU;;
    --*) ;;
    *) break;;
  esac
  shift
done
[ -n "$SLURM_MEM_PER_NODE" ] && [ -n "$SLURM_MEM_PER_CPU" ] && exit 1
exec "$@"
"""


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from importing Ray's command line
@pytest.mark.parametrize(
    ("asked", "cpus", "gibibytes"),
    [
        ({}, (8, 4), (None, None)),
        ({"SLURM_MEM_PER_NODE": "0"}, (8, 4), (None, None)),
        ({"SLURM_MEM_PER_NODE": "65536"}, (8, 4), (64, 64)),
        ({"SLURM_MEM_PER_NODE": "1024"}, (3, 3), (1, 1)),
        ({"SLURM_MEM_PER_CPU": "2048"}, (8, 4), (16, 8)),
        ({"SLURM_MEM_PER_CPU": "2048", "SLURM_CPUS_PER_TASK": "2"}, (2, 2), (4, 4)),
        ({"SLURM_MEM_PER_CPU": "2048", "SLURM_MEM_PER_NODE": "4096"}, (8, 4), (4, 4)),
    ],
)
@pytest.mark.slow
def test_ray_accepts_what_the_slurm_script_starts_it_with(tmp_path, asked, cpus, gibibytes):
    """Without SLURM: `ray` only records its arguments, which Ray's own parser reads."""
    from ray.scripts.scripts import start

    programs = {
        "scontrol": "echo a; echo b",
        "srun": SRUN,
        "ray": '[ "$1" != start ] || echo "$*" > "$SLURMD_NODENAME"',
        "python": "",
    }
    for name, body in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "11", "SLURM_JOB_NODELIST": "a,b"}
    env = job | asked | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    # Reading the output to its end waits for the script's background commands too.
    subprocess.check_output([JOBS / "slurm.sh"], cwd=tmp_path, env=env)
    head, worker = (
        start.make_context("start", shlex.split((tmp_path / node).read_text())[1:]).params
        for node in "ab"
    )
    assert worker["address"] == f"a:{head['port']}"
    assert (head["num_cpus"], worker["num_cpus"]) == cpus
    for node, allowed in zip((head, worker), gibibytes, strict=True):
        if allowed:
            assert 0.85 < (node["memory"] + node["object_store_memory"]) / (allowed * 2**30) < 1
        else:
            assert node["memory"] is node["object_store_memory"] is None
        workers = range(node["min_worker_port"], node["max_worker_port"] + 1)
        services = {head["port"], node["node_manager_port"], node["object_manager_port"]}
        assert len(services - set(workers)) == 3
        assert max(*services, *workers) < 32768
