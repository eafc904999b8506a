"""By default nothing listens beyond loopback or calls out: every socket call is traced."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.launching import LAUNCH

LOOPBACK_UP = (
    "import fcntl, os, socket, struct, sys;"
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41));"
    "os.execvp(sys.argv[1], sys.argv[1:])"
)
ISOLATED = ["unshare", "--map-root-user", "--net", sys.executable, "-c", LOOPBACK_UP]


# As a later Ray might: the methods of Node named in argv[1] go by other names.
WITHOUT_METHODS = """
import sys
from ray._private.node import Node
from cklpe.launch import main

renamed = {name: f"_{name}_v2" for name in sys.argv[1].split(",")}
for caller in (Node.start_head_processes, Node.start_ray_processes):
    names = tuple(renamed.get(name, name) for name in caller.__code__.co_names)
    caller.__code__ = caller.__code__.replace(co_names=names)
for old, new in renamed.items():
    setattr(Node, new, getattr(Node, old))
    delattr(Node, old)
sys.exit(main(sys.argv[2:]))
"""


def calls_of(trace):
    """A thread's calls, less binds with no listen, by which an older Ray finds a free port."""
    lines = trace.read_text().splitlines()
    for place, line in enumerate(lines):
        if wildcard := re.match(r'bind\((\d+), .*"0\.0\.0\.0"', line):
            uses = (
                later for later in lines[place + 1 :] if re.match(rf"\w+\({wildcard[1]},", later)
            )
            if not next(uses, "").startswith("listen"):
                continue
        yield line


def traced_sweep(folder, launch):
    """How the sweep ended, the programs it started, and its calls on internet sockets."""
    if not shutil.which("strace") or not shutil.which("unshare"):
        pytest.skip("needs strace and unshare")
    if subprocess.run([*ISOLATED, "true"], check=False).returncode:
        pytest.skip("cannot make a network namespace here")
    # No off-switch is inherited, nor the variables by which MLflow detects a test and stays quiet.
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder)}
    trace = ["strace", "-f", "--seccomp-bpf", "-ff", "-o", "trace", "-s", "300"]
    trace += ["-e", "trace=execve,bind,listen,connect,sendto,sendmmsg"]
    words = "policies=20", "clusters=2", "seeds=2", "budgets=[100]"
    command = [*ISOLATED, *trace, *launch, *words]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    calls = [line for path in folder.glob("trace.*") for line in calls_of(path)]
    started = " ".join(line for line in calls if line.startswith("execve"))
    return done, started, [line for line in calls if "AF_INET" in line]


def assert_on_loopback(done, started, internet):
    assert done.returncode == 0, done.stderr
    assert "raylet" in started
    assert "dashboard/dashboard.py" not in started
    assert any(line.startswith("bind") for line in internet)
    outside = [line for line in internet if not re.search(r'"(::ffff:)?127\.0\.0\.1"|"::1"', line)]
    assert outside == []
    assert [line for line in internet if "htons(53)" in line] == []


@pytest.mark.slow
def test_a_sweep_stays_on_loopback(tmp_path):
    assert_on_loopback(*traced_sweep(tmp_path, LAUNCH))


@pytest.mark.slow
def test_also_where_ray_was_imported_first_and_lacks_the_harmless_methods(tmp_path):
    launch = [sys.executable, "-c", WITHOUT_METHODS, "start_monitor,start_log_monitor"]
    done, started, internet = traced_sweep(tmp_path, launch)
    assert "log_monitor.py" in started
    assert_on_loopback(done, started, internet)


@pytest.mark.slow
def test_a_ray_whose_api_server_cannot_be_left_out_is_not_started(tmp_path):
    launch = [sys.executable, "-c", WITHOUT_METHODS, "start_api_server"]
    done, started, internet = traced_sweep(tmp_path, launch)
    assert done.returncode == 2, done.stderr
    assert "ray.address=auto" in done.stderr
    assert "Traceback" not in done.stderr
    assert "gcs_server" not in started
    assert [line for line in internet if not line.startswith("bind")] == []
