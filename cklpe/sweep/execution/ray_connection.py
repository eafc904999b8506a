"""Getting a Ray: a private one, a running cluster, or the one this process already has."""

import logging
import os
import re
import secrets
import shutil
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from unittest import mock

import psutil

from cklpe.errors import InputError, describe
from cklpe.sweep.config.schema import RayConfig
from cklpe.sweep.execution.head import chosen_address, unreachable
from cklpe.sweep.execution.limits import usable_bytes, usable_cores
from cklpe.terminal import BAD_INPUT, complain, say

_CONNECT_SECONDS = 15
_WORKER_BYTES = 250 * 10**6
_STORE_SHARE = 0.3  # of the memory, as is Ray's default
_SMALLEST_STORE = 80 * 2**20  # just above Ray's minimum

_UV_SWITCH = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    _UV_SWITCH: "0",  # or Ray rebuilds the environment under `uv run`
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_LOOPBACK_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"


@dataclass(frozen=True)
class Connection:
    ray: Any
    head: str | None  # what to watch; unknown behind a Ray Client that the caller opened
    private: bool = False
    borrowed: bool = False


def private_size(cpus: int | None) -> dict[str, int]:
    """The arguments of `ray.init` that keep a private Ray within this process's limits."""
    memory = usable_bytes()
    size = {}
    if memory < psutil.virtual_memory().total:
        store = int(_STORE_SHARE * memory)
        with suppress(OSError):  # Ray refuses a large store that shared memory cannot hold
            store = min(store, int(0.9 * shutil.disk_usage("/dev/shm").free))
        store = max(store, _SMALLEST_STORE)
        memory = max(memory - store, _WORKER_BYTES)
        size = {"object_store_memory": store, "_memory": memory}
    return size | {"num_cpus": cpus or max(1, min(usable_cores(), memory // _WORKER_BYTES))}


def _restore(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


def _confine(ray: Any, stack: ExitStack) -> None:
    """Until `stack` closes, a Ray that starts keeps to loopback and calls no outside host."""
    try:
        from ray._private import ray_constants
        from ray._private.node import Node

        # Even without a dashboard, the API server asks cloud metadata addresses where it runs.
        stack.enter_context(mock.patch.object(Node, "start_api_server"))
        # Keeps listeners on loopback, and stops a route lookup toward a public address. Ray has
        # read the variable on import; its child processes have yet to.
        stack.enter_context(mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
    except (ImportError, AttributeError):
        raise InputError(
            f"Cannot keep a private Ray {ray.__version__} from calling outside hosts, so none was "
            "started. Install a tested version (pip install 'ray>=2.49,<2.62'), or run "
            "`ray start --head` yourself and add ray.address=auto."
        ) from None
    stack.callback(_restore, _LOOPBACK_SWITCH, os.environ.get(_LOOPBACK_SWITCH))
    os.environ[_LOOPBACK_SWITCH] = "0"
    # The autoscaler and the log forwarder are harmless, but have no job here and cost two seconds.
    for name in ("start_monitor", "start_log_monitor"):
        if hasattr(Node, name):
            stack.enter_context(mock.patch.object(Node, name))
    if hasattr(ray_constants, _UV_SWITCH):
        stack.enter_context(mock.patch.object(ray_constants, _UV_SWITCH, False))


def _use_the_wait(meanwhile: Callable[[], None], stack: ExitStack) -> None:
    """Once a private Ray has launched its processes, it idles for seconds until they are up.

    `meanwhile` runs then, in this thread: Ray forks and imports while it starts, and neither is
    safe beside another thread that imports.
    """
    from ray._private.node import Node

    if launch := getattr(Node, "start_ray_processes", None):

        def launch_and_work(node: Any) -> None:
            launch(node)
            meanwhile()

        stack.enter_context(mock.patch.object(Node, "start_ray_processes", launch_and_work))


def _start_private(ray: Any, cpus: int | None) -> None:
    # Or Ray writes a token into the home folder. It stays set: Ray reads it once in a process.
    if "RAY_AUTH_TOKEN_PATH" not in os.environ:
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    size = private_size(cpus)
    try:
        ray.init(
            address="local",
            num_gpus=0,
            include_dashboard=False,
            log_to_driver=False,
            logging_level=logging.ERROR,
            **size,
        )
    except Exception as error:  # Ray's time-out at its start is a bare Exception
        raise InputError(
            f"Ray did not start ({describe(error)[:200]}). If the machine is very busy, run the "
            "command again."
        ) from None


def _refusal(address: str, error: Exception) -> InputError:
    if type(error).__name__ == "AuthenticationError":  # by name, since older Rays lack the class
        return InputError(
            f"Ray at {address} did not accept this machine's token. Set RAY_AUTH_TOKEN to the "
            "cluster's, which `ray get-auth-token` prints on its head."
        )
    versions = re.findall(r"Ray: (\S+)\s+Python: (\S+)", str(error))
    if len(versions) == 2:
        theirs, ours = (f"Ray {ray} on Python {python}" for ray, python in versions)
        return InputError(
            f"The cluster at {address} runs {theirs}, and this is {ours}. Install the cluster's "
            f"versions here: pip install ray=={versions[0][0]}"
        )
    return unreachable(address, describe(error).partition(": ")[2].split(". ")[0])


def _join(ray: Any, address: str) -> None:
    def give_up() -> None:
        complain(f"error: {unreachable(address, f'no answer in {_CONNECT_SECONDS} s')}")
        os._exit(BAD_INPUT)  # Ray's retries cannot be interrupted, and no work has started

    watchdog = threading.Timer(_CONNECT_SECONDS, give_up)
    watchdog.start()
    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except (ConnectionError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise _refusal(address, error) from None
    finally:
        watchdog.cancel()
    if not ray.cluster_resources().get("CPU"):
        say("The cluster has no CPUs yet; the sweep waits for a worker node.")


def _head(ray: Any, address: str | None) -> str | None:
    if ray.util.client.ray.is_connected():
        return address if address and address.startswith("ray://") else None
    return str(ray.get_runtime_context().gcs_address)


def _borrow(ray: Any, config: RayConfig) -> Connection:
    head = _head(ray, None)
    if config.cpus or config.address not in (None, "auto", head):
        key = "ray.cpus" if config.cpus else "ray.address"
        raise InputError(
            f"This process has already called ray.init, so {key} cannot apply. Leave it out to "
            "use that Ray, or call ray.shutdown() first."
        )
    return Connection(ray, head, borrowed=True)


@contextmanager
def connect(config: RayConfig, meanwhile: Callable[[], None] | None) -> Iterator[Connection]:
    """A connected Ray. One that the caller had connected is left running.

    `meanwhile` is work that may be done ahead, if there is a wait to fill.
    """
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)
    import ray

    if ray.is_initialized():
        yield _borrow(ray, config)
        return
    address = chosen_address(config.address)
    if address and config.cpus:
        raise InputError(
            f"ray.cpus sizes a local Ray, but RAY_ADDRESS={address} names a cluster. "
            "Unset RAY_ADDRESS, or leave out ray.cpus."
        )
    with ExitStack() as stack:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if address:
                _join(ray, address)
            else:
                _confine(ray, stack)
                if meanwhile:
                    _use_the_wait(meanwhile, stack)
                _start_private(ray, config.cpus)
        stack.callback(ray.shutdown)
        yield Connection(ray, _head(ray, address), private=not address)
