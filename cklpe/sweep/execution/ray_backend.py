"""The one place that talks to Ray."""

import logging
import os
import secrets
import socket
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

from cklpe.errors import InputError
from cklpe.sweep.config.costs import refuse_unless_fits
from cklpe.sweep.config.schema import RayConfig
from cklpe.terminal import BAD_INPUT, complain, say

_PROBE_SECONDS = 3
_CONNECT_SECONDS = 15
_WAIT_SECONDS = 0.5
_RETRIES = 10  # of a task whose worker or node died; an exception is never retried
_RESERVE_MEMORY_ABOVE = 10**9

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or Ray rebuilds the environment under `uv run`
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}


def _run_and_locate(function: Callable[..., Any], *args: Any) -> tuple[Any, str]:
    import ray

    return function(*args), ray.get_runtime_context().get_node_id()


class Workers:
    """Tasks on a connected Ray."""

    def __init__(self, ray: Any) -> None:
        self._ray = ray
        self._task = ray.remote(num_cpus=1, max_retries=_RETRIES)(_run_and_locate)
        self.nodes_used: set[str] = set()

    def cores(self) -> int:
        return max(1, int(self._ray.cluster_resources().get("CPU", 0)))

    def refuse_unless_fits(self, name: str, needed: int) -> None:
        nodes = [node["Resources"] for node in self._ray.nodes() if node["Alive"]]
        memories = [node.get("memory", 0) for node in nodes if node.get("CPU", 0) >= 1]
        # With no worker node yet, the autoscaler may still bring one that is large enough.
        if memories and needed > _RESERVE_MEMORY_ABOVE:
            refuse_unless_fits(name, needed, max(memories), "the largest Ray node")

    def share(self, value: Any) -> Any:
        """A handle that tasks can take in place of `value`, which then reaches each node once."""
        return self._ray.put(value)

    def submit(self, function: Callable[..., Any], *args: Any, memory: int) -> Any:
        reserve = memory > _RESERVE_MEMORY_ABOVE
        return (self._task.options(memory=memory) if reserve else self._task).remote(
            function, *args
        )

    def cancel(self, handle: Any) -> None:
        self._ray.cancel(handle)

    def finished(self, handles: list[Any]) -> list[Any]:
        """All of `handles` that are done, after a short wait for the first."""
        if not self._ray.wait(handles, timeout=_WAIT_SECONDS)[0]:
            return []
        return self._ray.wait(handles, num_returns=len(handles), timeout=0)[0]

    def outcome(self, handle: Any) -> Any:
        """What a finished task returned, or the exception that ended it."""
        try:
            value, node = self._ray.get(handle)
        except self._ray.exceptions.RayError as error:
            return getattr(error, "cause", None) or error
        self.nodes_used.add(node)
        return value


def _unreachable(address: str, cause: str) -> InputError:
    return InputError(
        f"Cannot reach Ray at {address} ({cause}). Give the HOST:PORT that `ray start --head` "
        "printed, or leave out ray.address to run locally."
    )


def check_reachable(address: str | None) -> None:
    """Refuse at once what Ray itself would retry for minutes."""
    if address in (None, "auto", "local"):
        return
    try:
        parts = urlsplit(address if "://" in str(address) else f"//{address}")
        if parts.scheme not in ("", "ray") or not parts.hostname or not parts.port:
            raise ValueError("not of the form HOST:PORT")
        socket.create_connection((parts.hostname, parts.port), _PROBE_SECONDS).close()
    except (OSError, ValueError) as error:
        raise _unreachable(str(address), getattr(error, "strerror", None) or str(error)) from None


def _start_local(cpus: int | None) -> Any:
    # Read when Ray is imported. It keeps every listener on loopback, and stops a route lookup
    # toward a public address.
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    if "RAY_AUTH_TOKEN_PATH" not in os.environ:  # or Ray writes a token into the home folder
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    import ray
    from ray._private.node import Node

    # Even without a dashboard, the API server asks cloud metadata addresses where it runs.
    # The autoscaler and the log forwarder have no job here, and cost two seconds.
    unwanted = "start_api_server", "start_monitor", "start_log_monitor"
    with mock.patch.multiple(Node, **dict.fromkeys(unwanted, mock.DEFAULT)):
        ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            include_dashboard=False,
            log_to_driver=False,
            logging_level=logging.ERROR,
        )
    return ray


def _join(address: str) -> Any:
    import ray

    def give_up() -> None:
        complain(f"error: {_unreachable(address, f'no answer in {_CONNECT_SECONDS} s')}")
        os._exit(BAD_INPUT)  # Ray's retries cannot be interrupted, and no work has started

    watchdog = threading.Timer(_CONNECT_SECONDS, give_up)
    watchdog.start()
    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except ray.exceptions.AuthenticationError:
        raise InputError(
            f"Ray at {address} did not accept this machine's token. Set RAY_AUTH_TOKEN to the "
            "cluster's, which `ray get-auth-token` prints on its head."
        ) from None
    except (ConnectionError, ValueError, RuntimeError) as error:
        raise _unreachable(address, str(error).splitlines()[0].split(". ")[0]) from None
    finally:
        watchdog.cancel()
    if not ray.cluster_resources().get("CPU"):
        say("The cluster has no CPUs yet; the sweep waits for a worker node.")
    return ray


@contextmanager
def ray_workers(config: RayConfig) -> Iterator[Workers]:
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        local = config.address in (None, "local")
        ray = _start_local(config.cpus) if local else _join(str(config.address))
    try:
        yield Workers(ray)
    finally:
        ray.shutdown()
