"""A real two-node Ray on loopback, in a process of its own, with token authentication on."""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace


@contextmanager
def two_nodes(folder, dashboard_port=0, *, in_turn=False):
    """`in_turn`: the head has no CPU, and a new node takes over from the one that is removed."""
    # Ray notes its address and latest session in this folder, so each cluster has its own. It is
    # not under `folder`, which is too long a path for Ray's sockets.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temp:
        yield from _two_nodes(folder, Path(temp), dashboard_port, in_turn)


def quiet_environment(folder, temp):
    """The variables for a Ray that keeps its files in `temp`, and calls no outside host."""
    home = folder / "home"
    home.mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # with it, Ray asks no metadata service
    return {
        "HOME": str(home),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(16),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_TMPDIR": str(temp),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled:",
    }


def _two_nodes(folder, temp, dashboard_port, in_turn):
    env = quiet_environment(folder, temp)
    command = [sys.executable, __file__, str(dashboard_port), str(int(in_turn))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | env, **pipes) as host:

        def answer():
            return next(line for line in host.stdout if line.startswith("> "))[2:].strip()

        def remove_node():
            print(file=host.stdin, flush=True)
            answer()

        try:
            yield SimpleNamespace(address=answer(), env=env, remove_node=remove_node, temp=temp)
        finally:
            host.stdin.close()
            host.wait()


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _host(dashboard_port, in_turn):
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    # With True, an older Ray gives up on a dashboard that takes 20 s, as on a busy machine.
    wanted = None if dashboard_port else False
    dashboard = {"include_dashboard": wanted, "dashboard_port": dashboard_port}
    # The agent's port is otherwise a fixed one, and job submission needs it.
    cpus = 0 if in_turn else 1
    cluster.add_node(num_cpus=cpus, dashboard_agent_listen_port=_free_port(), **dashboard)
    second = cluster.add_node(num_cpus=1, dashboard_agent_listen_port=_free_port())
    print(">", cluster.address, flush=True)
    for _ in sys.stdin:
        cluster.remove_node(second, allow_graceful=False)
        if in_turn:
            cluster.add_node(num_cpus=1, dashboard_agent_listen_port=_free_port())
        print("> removed", flush=True)
    cluster.shutdown()


if __name__ == "__main__":
    _host(*map(int, sys.argv[1:]))
