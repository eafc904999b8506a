"""A worker host loses its link: its packets vanish, and no connection is reset."""

import os
import re
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from tests.launching import Launcher, finish, wait_for
from tests.sweep.hosts import separate_hosts

pytestmark = pytest.mark.slow

SWEEP = "policies=100", "arms=40", "clusters=4", "budgets=[100,1000]", "repeats=120", "seeds=16"
# Ray never calls a node dead here, and no connection times out, so only the sweep can end a wait.
PATIENT = {
    "RAY_health_check_failure_threshold": "100000",
    "RAY_grpc_client_keepalive_timeout_ms": "3600000",
}
HALTED = psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with separate_hosts(tmp_path_factory.mktemp("hosts"), cpus=(0, 1, 1), settings=PATIENT) as made:
        yield made


@pytest.fixture
def unlucky(network):
    yield network.hosts[2]
    network.hosts[2].set_link("up")


def worker_halted_in_a_shard(host):
    for process in host.ray.children(recursive=True):
        with suppress(psutil.Error):
            if "ray::_run" in " ".join(process.cmdline()):
                process.suspend()
                wait_for(lambda process=process: process.status() in HALTED)
                if "ray::_run" in " ".join(process.cmdline()):
                    return process
                process.resume()
    return None


def test_a_sweep_ends_without_the_host_and_as_on_one_node(network, unlucky):
    launcher = Launcher(network.folder)
    words = *SWEEP, "ray.shard_size=1"
    on_the_head = {"prefix": network.hosts[0].prefix, "env": network.env}
    sweep = launcher.start(
        *words, "output_dir=out", f"ray.address={network.address}", **on_the_head
    )
    worker = wait_for(lambda: worker_halted_in_a_shard(unlucky))
    wait_for(lambda: len(launcher.shards()) >= 4)
    unlucky.set_link("down")
    worker.resume()
    alone = launcher.run(*words, "output_dir=alone", "ray.cpus=1")
    done = finish(sweep, timeout=90)
    assert f"The node at {unlucky.address} does not answer" in done.stdout
    assert launcher.summary().equals(launcher.summary("alone"))
    computed = [re.search(r"Computed (\d+) shards", run.stdout)[1] for run in (done, alone)]
    assert computed == [str(len(launcher.shards()))] * 2


# Each task notes its start in a file, and lasts until the test lets it go.
HELD_TASKS = """
import sys
import time
from pathlib import Path

from cklpe.sweep.config.schema import RayConfig
from cklpe.sweep.execution.ray_backend import ray_workers


def held(name, gate):
    attempt = len(list(Path().glob(f"{name}.*")))
    Path(f"{name}.{attempt}").touch()
    for _ in range(1200):
        if Path(gate).exists():
            return attempt
        time.sleep(0.1)


with ray_workers(RayConfig(sys.argv[1], None)) as workers:
    for gate in "slow", "later":
        tasks = [workers.submit(held, f"{gate}-{number}", gate, memory=0) for number in (1, 2)]
        ended = []
        deadline = time.monotonic() + 120
        while set(ended) != set(tasks) and time.monotonic() < deadline:
            ended += workers.finished()
        print(gate, len(ended), min(task.outcome for task in ended), flush=True)
"""


def test_a_host_that_comes_back_works_again_and_a_slow_task_is_left_to_finish(network, unlucky):
    folder = network.folder
    said = folder / "said"
    command = [*network.hosts[0].prefix, sys.executable, "-c", HELD_TASKS, network.address]
    with said.open("w") as file:
        driver = subprocess.Popen(command, env=os.environ | network.env, stdout=file, stderr=file)
    try:
        wait_for(lambda: len(list(folder.glob("slow-*"))) == 2)
        unlucky.set_link("down")
        wait_for(lambda: f"{unlucky.address} does not answer" in said.read_text())
        unlucky.set_link("up")
        wait_for(lambda: f"{unlucky.address} is back" in said.read_text())
        (folder / "slow").touch()
        # Two at once take both hosts.
        wait_for(lambda: len(list(folder.glob("later-*"))) == 2)
        (folder / "later").touch()
        assert driver.wait(90) == 0, said.read_text()
    finally:
        driver.kill()
    # Each task ended once, and the healthy host's first attempt was not thrown away.
    assert said.read_text().splitlines()[-2:] == ["slow 2 0", "later 2 0"]
