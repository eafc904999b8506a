"""The cores and memory that this process may use. Ray sees only the machine's, or a container's."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_PROC = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:  # not Linux
        return []


def _cgroups(controller: str, proc: Path) -> Iterator[Path]:
    """This process's cgroup folders, v1 and v2, with their ancestors, whose limits bind too."""
    own = {}
    for line in _lines(proc / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(proc / "mountinfo"):
        mount, _, system = line.partition(" - ")
        kind = system.split(" ")[0]
        options = system.split(" ")[-1].split(",")
        if kind in own and (kind == "cgroup2" or controller in options):
            root, mounted_at = mount.split(" ")[3:5]
            # A container may mount its own cgroup as the root.
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from (mounted_at / part for part in (below, *below.parents))


def usable_bytes(proc: Path = _PROC) -> int:
    limits = [psutil.virtual_memory().total]
    for folder in _cgroups("memory", proc):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((folder / name).read_text()))
    return min(limits)


def usable_cores(proc: Path = _PROC) -> int:
    limits = [os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    for folder in _cgroups("cpu", proc):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    limits.append(max(1, quota // period))
    return min(limits)
