"""A real two-node Ray on loopback, in a process of its own, with token authentication on."""

import os
import secrets
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace


@contextmanager
def two_nodes(folder, dashboard_port=0):
    home = folder / "home"
    home.mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # with it, Ray asks no metadata service
    env = {
        "HOME": str(home),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(16),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled:",
    }
    command = [sys.executable, __file__, str(dashboard_port)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | env, **pipes) as host:

        def answer():
            return next(line for line in host.stdout if line.startswith("> "))[2:].strip()

        def remove_node():
            print(file=host.stdin, flush=True)
            answer()

        try:
            yield SimpleNamespace(address=answer(), env=env, remove_node=remove_node)
        finally:
            host.stdin.close()
            host.wait()


def _host(dashboard_port):
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    dashboard = {"include_dashboard": bool(dashboard_port), "dashboard_port": dashboard_port}
    cluster.add_node(num_cpus=1, **dashboard)
    second = cluster.add_node(num_cpus=1)
    print(">", cluster.address, flush=True)
    for _ in sys.stdin:
        cluster.remove_node(second, allow_graceful=False)
        print("> removed", flush=True)
    cluster.shutdown()


if __name__ == "__main__":
    _host(int(sys.argv[1]))
