"""A real Ray on separate hosts: network namespaces on a bridge, with no route out.

The bridge is in a namespace of its own, so the machine's interfaces are never touched. Each host
has its own processes too, which all end with it, also if the test is killed.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest

from tests.sweep.cluster import quiet_environment

_SWITCH = ["unshare", "--map-root-user", "--net"]
_HOST = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
_PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
_SUBNET = "192.0.2"  # reserved for examples
_PORT = 6379

# Not `ray start`, which looks up the route to a public address even when it is given its own.
_NODE = """
import sys
from ray._private.node import Node
from ray._private.parameter import RayParams

address, cpus, head, port = sys.argv[1:]
role = {"gcs_server_port": int(port)} if address == head else {"gcs_address": f"{head}:{port}"}
lean = {"include_dashboard": False, "include_log_monitor": False, "no_monitor": True}
size = {"num_cpus": int(cpus), "num_gpus": 0, "object_store_memory": 10**8}
node = Node(RayParams(node_ip_address=address, **role, **lean, **size), head=address == head)
print("> started", flush=True)
sys.stdin.read()
"""


def _skip_unless_possible():
    if missing := [name for name in ("ip", "unshare", "nsenter") if not shutil.which(name)]:
        pytest.skip(f"needs {' and '.join(missing)}")
    links = "ip link add lan type bridge && ip link add type veth"
    tried = subprocess.run([*_SWITCH, *_HOST, "sh", "-c", links], capture_output=True, text=True)
    if tried.returncode:
        pytest.skip(f"cannot make network namespaces here: {tried.stderr.strip()}")


def _hold(stack, command, setup, **options):
    """The id of a process that keeps the namespaces of `command` until `stack` closes."""
    script = f"set -e; {setup}; echo ready; exec cat"
    holder = stack.enter_context(
        subprocess.Popen([*command, "sh", "-c", script], **_PIPES, **options)
    )
    assert holder.stdout.readline() == "ready\n"
    return holder.pid


def _inside(pid):
    return ["nsenter", f"--target={pid}", "--user", "--preserve-credentials", "--net"]


def _ip(prefix, *commands):
    subprocess.run([*prefix, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


class Host:
    """`prefix` runs a command on it, in the test's folder. Its node descends from `ray`."""

    def __init__(self, stack, switch, number, folder, temp):
        self.address = f"{_SUBNET}.{number}"
        self.ray = None
        self._switch = switch
        self._link = f"host{number}"
        # Ray notes a node's address in its folder. And no name server is to be asked.
        setup = f"mount -t tmpfs none {temp}; mount --bind /dev/null /etc/resolv.conf || true"
        pid = _hold(stack, [*switch, *_HOST], setup, cwd=folder)
        self.prefix = [*_inside(pid), "--mount", f"--pid=/proc/{pid}/ns/pid_for_children", "--wd"]
        _ip(switch, f"link add {self._link} master lan up type veth peer name eth0 netns {pid}")
        own = "link set lo up", f"address add {self.address}/24 dev eth0", "link set eth0 up"
        _ip(self.prefix, *own)

    def set_link(self, state):
        """While it is "down", packets vanish, and no connection is reset."""
        _ip(self._switch, f"link set {self._link} {state}")


class Network:
    """`hosts[0]` is Ray's head, at `address`. A driver there needs `env`."""

    def __init__(self, folder, hosts, env):
        self.folder = folder
        self.hosts = hosts
        self.env = env
        self.address = f"{hosts[0].address}:{_PORT}"

    def start_ray(self, stack, host, cpus):
        words = host.address, str(cpus), self.hosts[0].address, str(_PORT)
        command = [*host.prefix, sys.executable, "-c", _NODE, *words]
        node = stack.enter_context(subprocess.Popen(command, env=os.environ | self.env, **_PIPES))
        assert "> started\n" in node.stdout
        host.ray = psutil.Process(node.pid)


@contextmanager
def separate_hosts(folder, cpus, settings):
    """A host for each number of `cpus`. `settings` are variables for Ray."""
    _skip_unless_possible()
    with ExitStack() as stack:
        temp = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        switch = _inside(_hold(stack, _SWITCH, "ip link add lan up type bridge"))
        hosts = [Host(stack, switch, number + 1, folder, temp) for number in range(len(cpus))]
        slow_start = {"RAY_raylet_start_wait_time_s": "120"}  # as on a busy machine
        network = Network(folder, hosts, quiet_environment(folder, temp) | slow_start | settings)
        for host, count in zip(hosts, cpus, strict=True):
            network.start_ray(stack, host, count)
        yield network
