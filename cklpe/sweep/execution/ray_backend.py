"""Running tasks on Ray, and telling a task's own failure from the loss of its worker."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakSet

from cklpe.sweep.config.costs import refuse_unless_fits
from cklpe.sweep.config.schema import RayConfig
from cklpe.sweep.execution.head import HeadWatch, chosen_address, unreachable, why_silent
from cklpe.sweep.execution.nodes import Change, NodeWatch
from cklpe.sweep.execution.ray_connection import Connection, connect

_WAIT_SECONDS = 0.5
_RESERVE_MEMORY_ABOVE = 10**9
_NODE_ID = "ray.io/node-id"  # a label that Ray gives every node


class WorkerLost(Exception):
    """A task's worker or node died, or took the result with it."""


class KilledForMemory(Exception):
    """Ray ended a task because its node was short of memory."""


@dataclass(eq=False)
class Shared:
    """A value in the object store."""

    ref: Any


@dataclass(eq=False)
class Task:
    """One call. It is sent again when a node is lost, and only one attempt counts."""

    call: tuple[Any, ...]  # the function, then its arguments
    memory: int
    attempts: list[Any] = field(default_factory=list)  # those under way, the newest last
    outcome: Any = None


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
        self._pending: dict[Task, None] = {}  # a set that keeps the oldest first
        self._shared: WeakSet[Shared] = WeakSet()
        self._nodes = None if connection.private else NodeWatch(ray)
        self._avoided: frozenset[str] = frozenset()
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

    def share(self, value: Any) -> Shared:
        """A handle that tasks can take in place of `value`, which then reaches each node once."""
        shared = Shared(self._ray.put(value))
        self._shared.add(shared)
        return shared

    def submit(self, function: Callable[..., Any], *args: Any, memory: int) -> Task:
        task = Task((function, *args), memory)
        self._pending[task] = None
        self._send(task)
        return task

    def _send(self, task: Task) -> None:
        options: dict[str, Any] = {}
        if task.memory > self._reserve_above:
            options["memory"] = task.memory
        if self._avoided:
            options["label_selector"] = {_NODE_ID: f"!in({','.join(sorted(self._avoided))})"}
        remote = self._task.options(**options) if options else self._task
        call = [part.ref if isinstance(part, Shared) else part for part in task.call]
        task.attempts.append(remote.remote(*call))

    def _follow(self, change: Change) -> None:
        """Keep to the nodes that are usable now, and send again the tasks that could be stuck."""
        self._avoided = change.avoided
        if change.lost or change.rejoined:
            tasks = list(self._pending)  # Ray does not say which of them a lost node had
            # Ray asks for a worker where a task's arguments already are, even on a node to avoid.
            for shared in self._shared:
                shared.ref = self._ray.put(self._ray.get(shared.ref))
        else:  # the node that is back may be the only one that is large enough
            tasks = [task for task in self._pending if task.memory > self._reserve_above]
        # The oldest have probably started, and on a healthy node they will finish first. On one
        # that rejoined, their connections may be closed at one end, and they would hold its cores.
        left_running = 0 if change.rejoined else self.cores()
        for place, task in enumerate(tasks):
            self._cancel_attempts(task, keep=1 if place < left_running else 0)
            self._send(task)

    def _cancel_attempts(self, task: Task, keep: int = 0) -> None:
        while len(task.attempts) > keep:
            self._ray.cancel(task.attempts.pop())

    def cancel(self, task: Task) -> None:
        self._pending.pop(task, None)
        self._cancel_attempts(task)

    def cancel_all(self) -> None:
        if self._pending and self._head.answers():
            for task in list(self._pending):
                self.cancel(task)

    def finished(self) -> list[Task]:
        """The tasks that have got their outcome, after a short wait for the first."""
        self._head.check()
        try:
            if self._nodes and (change := self._nodes.look()):
                self._follow(change)
            tasks = {attempt: task for task in self._pending for attempt in task.attempts}
            self._ray.wait(list(tasks), timeout=_WAIT_SECONDS)
            ended = self._ray.wait(list(tasks), num_returns=len(tasks), timeout=0)[0]
        except ConnectionError:  # from Ray Client
            raise self._head.lost() from None
        return [tasks[attempt] for attempt in ended if self._settle(tasks[attempt], attempt)]

    def _settle(self, task: Task, attempt: Any) -> bool:
        """Takes an ended `attempt` as the outcome of `task`, if it counts. Says whether it did."""
        if task not in self._pending:
            return False
        superseded = attempt is not task.attempts[-1]
        task.attempts.remove(attempt)
        outcome = self._outcome(attempt)
        if superseded and isinstance(outcome, Exception):
            return False
        if task.attempts and isinstance(outcome, KilledForMemory):
            outcome = WorkerLost()  # it may have been crowded out by its own twin
        task.outcome = outcome
        self.cancel(task)
        return True

    def _outcome(self, attempt: Any) -> Any:
        """What an attempt returned, or the exception that ended it."""
        errors = self._ray.exceptions
        try:
            value, node = self._ray.get(attempt)
        except errors.RayTaskError as error:
            if isinstance(error.cause, errors.ObjectLostError):  # its node was cut off from ours
                return WorkerLost()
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
def ray_workers(
    config: RayConfig, meanwhile: Callable[[], None] | None = None
) -> Iterator[Workers]:
    with ExitStack() as after, connect(config, meanwhile) as connection:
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
