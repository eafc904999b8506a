"""Running tasks on Ray, and telling a task's own failure from the loss of its worker."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cklpe.sweep.config.costs import refuse_unless_fits
from cklpe.sweep.config.schema import RayConfig
from cklpe.sweep.execution.head import HeadWatch, chosen_address, unreachable, why_silent
from cklpe.sweep.execution.ray_connection import Connection, connect

_WAIT_SECONDS = 0.5
_RESERVE_MEMORY_ABOVE = 10**9


class WorkerLost(Exception):
    """A task's worker or node died, or took the result with it."""


class KilledForMemory(Exception):
    """Ray ended a task because its node was short of memory."""


def _run_and_locate(function: Callable[..., Any], *args: Any) -> tuple[Any, str]:
    import ray

    return function(*args), ray.get_runtime_context().get_node_id()


class Workers:
    """Tasks on a connected Ray."""

    def __init__(self, connection: Connection, head: HeadWatch) -> None:
        self._ray = ray = connection.ray
        self._head = head
        # The scheduler retries. With any other number, Ray retries a task killed for memory for
        # ever, and its setting against that cannot reach a Ray that is already connected.
        self._task = ray.remote(num_cpus=1, max_retries=0)(_run_and_locate)
        self._pending: set[Any] = set()
        self._cores = 1
        self._reserve_above = _RESERVE_MEMORY_ABOVE
        if connection.private:
            a_cores_share = ray.cluster_resources()["memory"] / self.cores()
            self._reserve_above = min(self._reserve_above, a_cores_share)
        self.nodes_used: set[str] = set()

    def cores(self) -> int:
        if self._head.answers():  # or the question blocks
            self._cores = max(1, int(self._ray.cluster_resources().get("CPU", 0)))
        return self._cores

    def refuse_unless_fits(self, name: str, needed: int) -> None:
        nodes = [node["Resources"] for node in self._ray.nodes() if node["Alive"]]
        memories = [node.get("memory", 0) for node in nodes if node.get("CPU", 0) >= 1]
        # With no worker node yet, the autoscaler may still bring one that is large enough.
        if memories and needed > self._reserve_above:
            refuse_unless_fits(name, needed, max(memories), "the largest Ray node")

    def share(self, value: Any) -> Any:
        """A handle that tasks can take in place of `value`, which then reaches each node once."""
        return self._ray.put(value)

    def submit(self, function: Callable[..., Any], *args: Any, memory: int) -> Any:
        task = self._task.options(memory=memory) if memory > self._reserve_above else self._task
        handle = task.remote(function, *args)
        self._pending.add(handle)
        return handle

    def cancel(self, handle: Any) -> None:
        self._pending.discard(handle)
        self._ray.cancel(handle)

    def cancel_all(self) -> None:
        if self._pending and self._head.answers():
            for handle in list(self._pending):
                self.cancel(handle)

    def finished(self, handles: list[Any]) -> list[Any]:
        """All of `handles` that are done, after a short wait for the first."""
        self._head.check()
        try:
            if not self._ray.wait(handles, timeout=_WAIT_SECONDS)[0]:
                return []
            return self._ray.wait(handles, num_returns=len(handles), timeout=0)[0]
        except ConnectionError:  # from Ray Client
            raise self._head.lost() from None

    def outcome(self, handle: Any) -> Any:
        """What a finished task returned, or the exception that ended it."""
        errors = self._ray.exceptions
        self._pending.discard(handle)
        try:
            value, node = self._ray.get(handle)
        except errors.RayTaskError as error:
            return error.cause or error
        except errors.OutOfMemoryError:
            return KilledForMemory()
        except (errors.WorkerCrashedError, errors.NodeDiedError, errors.ObjectLostError):
            return WorkerLost()
        except (errors.LocalRayletDiedError, ConnectionError):
            raise self._head.lost() from None
        except errors.RayError as error:
            if not self._head.answers():  # no fault of the cell's
                raise self._head.lost() from None
            return error
        self.nodes_used.add(node)
        return value


def check_reachable(address: str | None) -> None:
    """Refuse at once what Ray itself would retry for minutes."""
    address = chosen_address(address)
    if address and address != "auto" and (cause := why_silent(address)):
        raise unreachable(address, cause)


@contextmanager
def ray_workers(config: RayConfig) -> Iterator[Workers]:
    with ExitStack() as after, connect(config) as connection:
        head = HeadWatch(connection.head)
        after.callback(head.stop)  # last, since leaving a dead Ray can block too
        workers = Workers(connection, head)
        try:
            yield workers
        finally:
            if connection.borrowed:
                workers.cancel_all()
            if head.answers():
                head.stop()
