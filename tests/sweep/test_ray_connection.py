"""Which Ray a sweep gets, and how large a private one is."""

import os
import subprocess
import sys

import psutil
import pytest

from cklpe.errors import InputError
from cklpe.sweep.config.schema import RayConfig
from cklpe.sweep.execution import ray_connection
from cklpe.sweep.execution.head import chosen_address
from cklpe.sweep.execution.limits import usable_bytes, usable_cores
from cklpe.sweep.execution.ray_backend import check_reachable, ray_workers
from tests.launching import free_port

GB = 10**9


@pytest.mark.parametrize(
    ("given", "inherited", "chosen"),
    [
        (None, "", None),
        (None, "head:1", "head:1"),
        (None, "local", None),
        ("auto", "", "auto"),
        ("auto", "head:1", "head:1"),
        ("other:2", "head:1", "other:2"),
        ("local", "head:1", None),
    ],
)
def test_the_key_wins_over_ray_address(monkeypatch, given, inherited, chosen):
    monkeypatch.setenv("RAY_ADDRESS", inherited)
    assert chosen_address(given) == chosen


@pytest.mark.parametrize("scheme", ["", "http://"])
def test_an_unusable_ray_address_is_refused_by_name(monkeypatch, scheme):
    monkeypatch.setenv("RAY_ADDRESS", f"{scheme}127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match=r"at RAY_ADDRESS=.*unset RAY_ADDRESS"):
        check_reachable(None)


def test_cpus_beside_ray_address_are_refused(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match="Unset RAY_ADDRESS"), ray_workers(RayConfig(None, 1)):
        pass


V2 = "0::/job/step", ["/ {}/v2 rw - cgroup2 cgroup2 rw"]
V1 = (
    "4:memory:/box/job\n2:cpu,cpuacct:/box/job\n1:cpuset:/other",
    ["/box {}/mem rw - cgroup cgroup rw,memory", "/ {}/cpu rw - cgroup cgroup rw,cpu,cpuacct"],
)


@pytest.mark.parametrize(
    ("layout", "files", "memory", "cores"),
    [
        (V2, {"v2/job/step/memory.max": "max", "v2/job/step/cpu.max": "max 100000"}, None, 48),
        (V2, {"v2/job/memory.max": GB, "v2/job/step/memory.max": 2 * GB}, GB, 48),
        (V2, {"v2/job/cpu.max": "250000 100000", "v2/other/memory.max": 1}, None, 2),
        (V2, {"v2/job/step/cpu.max": "50000 100000"}, None, 1),
        (V1, {"mem/job/memory.limit_in_bytes": GB}, GB, 48),
        (V1, {"cpu/box/cpu.cfs_quota_us": 300, "cpu/box/cpu.cfs_period_us": 100}, None, 3),
        (V1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, None, 48),
        (("", []), {}, None, 48),
    ],
)
def test_limits_come_from_the_own_cgroup(tmp_path, monkeypatch, layout, files, memory, cores):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(48), raising=False)
    mounts = "\n".join(f"30 20 0:1 {line.format(tmp_path)}" for line in layout[1])
    for name, text in ({"cgroup": layout[0], "mountinfo": mounts} | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    assert usable_bytes(tmp_path) == (memory or psutil.virtual_memory().total)
    assert usable_cores(tmp_path) == cores


def test_little_memory_means_few_workers(monkeypatch):
    monkeypatch.setattr(ray_connection, "usable_bytes", lambda: GB)
    monkeypatch.setattr(ray_connection, "usable_cores", lambda: 64)
    assert ray_connection.private_size(None)["num_cpus"] in (2, 3)
    assert ray_connection.private_size(8)["num_cpus"] == 8


# In a process of its own, since a process keeps Ray's token for good.
TWICE_IN_A_THREAD = """
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import ray

from cklpe.errors import InputError
from cklpe.sweep.config.schema import RayConfig
from cklpe.sweep.execution import ray_connection
from cklpe.sweep.execution.ray_backend import WorkerLost, ray_workers


def outcome(workers, function, *args):
    task = workers.submit(function, *args, memory=0)
    while not workers.finished():
        pass
    return task.outcome


def lose_an_argument():
    raise ray.exceptions.OwnerDiedError("0" * 56, None, "")


def use():
    with ray_workers(RayConfig(None, None)) as workers:
        assert workers.cores() == 1
        resources = ray.cluster_resources()
        assert resources["memory"] + resources["object_store_memory"] <= 10**9
        with pytest.raises(InputError, match="GB of memory"):
            workers.refuse_unless_fits("a cell", 99 * 10**7)

        # To a second sweep, this is a Ray that its caller has started.
        with ray_workers(RayConfig(None, None)) as borrowed:
            assert outcome(borrowed, abs, -3) == 3
        assert ray.is_initialized()
        for config in RayConfig(None, 2), RayConfig("127.0.0.1:1", None):
            with pytest.raises(InputError, match="already called"), ray_workers(config):
                pass
        assert isinstance(outcome(workers, lose_an_argument), WorkerLost)
        assert isinstance(outcome(workers, os._exit, 1), WorkerLost)
    assert not ray.is_initialized()


os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
ray_connection.usable_bytes = lambda: 10**9
for _ in range(2):
    with ThreadPoolExecutor() as thread:
        thread.submit(use).result()
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
@pytest.mark.slow
def test_a_private_ray_keeps_to_its_limits_twice_and_off_the_main_thread():
    command = [sys.executable, "-c", TWICE_IN_A_THREAD]
    done = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
