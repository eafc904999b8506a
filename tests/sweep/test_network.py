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


def test_a_sweep_stays_on_loopback(tmp_path):
    if not shutil.which("strace") or not shutil.which("unshare"):
        pytest.skip("needs strace and unshare")
    if subprocess.run([*ISOLATED, "true"], check=False).returncode:
        pytest.skip("cannot make a network namespace here")
    # No off-switch is inherited, nor the variables by which MLflow detects a test and stays quiet.
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    trace = ["strace", "-f", "--seccomp-bpf", "-ff", "-o", "trace", "-s", "300"]
    trace += ["-e", "trace=execve,bind,listen,connect,sendto,sendmmsg"]
    words = "policies=20", "clusters=2", "seeds=2", "budgets=[100]"
    subprocess.run([*ISOLATED, *trace, *LAUNCH, *words], cwd=tmp_path, env=environment, check=True)

    calls = [line for path in tmp_path.glob("trace.*") for line in path.read_text().splitlines()]
    started = " ".join(line for line in calls if line.startswith("execve"))
    assert "raylet" in started
    assert "dashboard/dashboard.py" not in started
    internet = [line for line in calls if "AF_INET" in line]
    assert any(line.startswith("bind") for line in internet)
    outside = [line for line in internet if not re.search(r'"(::ffff:)?127\.0\.0\.1"|"::1"', line)]
    assert outside == []
    assert [line for line in internet if "htons(53)" in line] == []
