"""Which nodes of a cluster have stopped answering.

When a host's packets vanish, no connection is reset. Ray's head takes a minute to call the node
dead, and even then the tasks there hang until their connections time out, minutes later. A driver
cannot change those settings of a running cluster, so the sweep checks for itself.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from cklpe.errors import describe
from cklpe.sweep.execution.head import PROBE_SECONDS, why_silent
from cklpe.terminal import say

_SURVEY_SECONDS = 1.0
_PROBES = 3
_PROBES_AT_ONCE = 256
_LONGEST_TCP_PAUSE = 120.0  # Linux's TCP_RTO_MAX
_REMOVED_AS_IDLE = 4  # Ray's NodeDeathInfo.AUTOSCALER_DRAIN_IDLE


@dataclass(frozen=True)
class Node:
    id: str
    host: str
    has_cpus: bool
    answers: bool
    dead: bool  # in Ray's view, which is final


def _examine(entry: dict[str, Any]) -> Node:
    host = entry["NodeManagerAddress"]
    address = f"{f'[{host}]' if ':' in host else host}:{entry['NodeManagerPort']}"
    answers = entry["Alive"] and not all(why_silent(address) for _ in range(_PROBES))
    has_cpus = entry["Resources"].get("CPU", 0) >= 1
    return Node(entry["NodeID"], host, has_cpus, answers, dead=not entry["Alive"])


def _survey(list_nodes: Callable[[], list[dict[str, Any]]], gone_before: set[str]) -> list[Node]:
    """The nodes that can have had a task of this sweep."""
    entries = [
        entry
        for entry in list_nodes()
        if entry["NodeID"] not in gone_before and entry.get("DeathReason") != _REMOVED_AS_IDLE
    ]
    with ThreadPoolExecutor(_PROBES_AT_ONCE) as threads:
        return list(threads.map(_examine, entries))


@dataclass(frozen=True)
class Change:
    avoided: frozenset[str]  # the ids of the nodes that get no tasks from now on
    lost: bool = False  # one of them is new, and may have tasks
    rejoined: bool = False  # a node is back that kept its tasks, for want of another


class Outages:
    """Decides, from one survey after another, which nodes get no tasks."""

    def __init__(self) -> None:
        self._silent: frozenset[str] = frozenset()
        self._avoided: frozenset[str] = frozenset()
        self._began: dict[str, float] = {}
        self._doubted_until: dict[str, float] = {}

    def update(self, nodes: list[Node], now: float) -> Change | None:
        silent = frozenset(node.id for node in nodes if not node.answers)
        for node_id in silent:
            # TCP doubles its pause between tries, so after an outage the old connections can stall
            # for as long again. This also keeps tasks off a link that flaps.
            began = self._began.setdefault(node_id, now - _PROBES * PROBE_SECONDS)
            self._doubted_until[node_id] = now + min(now - began, _LONGEST_TCP_PAUSE)
        avoided = self._choose(nodes, silent, now)
        for node in nodes:
            if node.id in silent - self._silent:
                say(f"The node at {node.host} does not answer. Its shards will run again.")
            elif node.id in (self._silent | self._avoided) - (silent | avoided):
                say(f"The node at {node.host} is back.")
        lost = bool(avoided - self._avoided)
        rejoined = bool(self._silent - silent - self._avoided)
        changed = rejoined or avoided != self._avoided
        self._silent = silent
        self._avoided = avoided
        return Change(avoided, lost, rejoined) if changed else None

    def _choose(self, nodes: list[Node], silent: frozenset[str], now: float) -> frozenset[str]:
        """As many of the doubtful nodes as leaves one to work on."""
        doubted = frozenset(n.id for n in nodes if now < self._doubted_until.get(n.id, now))
        for avoided in doubted, silent:
            if any(node.has_cpus and node.id not in avoided for node in nodes):
                return avoided
        return frozenset(node.id for node in nodes if node.dead)


class NodeWatch:
    """Surveys the nodes in a task on the driver's node, so that it works behind Ray Client too."""

    def __init__(self, ray: Any) -> None:
        self._ray = ray
        own_node = ray.get_runtime_context().get_node_id()
        here = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(own_node, soft=False)
        task = ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=here)(_survey)
        gone_before = {entry["NodeID"] for entry in ray.nodes() if not entry["Alive"]}
        self._start_survey = partial(task.remote, ray.nodes, gone_before)
        self._outages = Outages()
        self._warned = False
        self._survey = self._start_survey()
        self._next_look = 0.0

    def look(self) -> Change | None:
        """What the latest survey has changed, if anything. It does not wait for one."""
        now = time.monotonic()
        if now < self._next_look:
            return None
        self._next_look = now + _SURVEY_SECONDS
        if not self._ray.wait([self._survey], timeout=0)[0]:
            return None
        ended = self._survey
        self._survey = self._start_survey()
        try:
            return self._outages.update(self._ray.get(ended), now)
        except self._ray.exceptions.RayTaskError as error:
            if not self._warned:
                cause = describe(error.cause or error)
                say(f"Cannot check the nodes ({cause}). Losing one may cost minutes.")
            self._warned = True
        except self._ray.exceptions.RayError:
            pass  # its worker died, and the next survey gets another
        return None
