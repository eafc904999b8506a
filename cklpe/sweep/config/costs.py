"""Rough costs of a cell: enough to size its shards and to refuse what cannot fit."""

from cklpe.errors import InputError
from cklpe.method.design.clustering import sample_size
from cklpe.simulation.settings import Settings
from cklpe.sweep.execution.limits import usable_bytes

_PROCESS_BYTES = 250 * 10**6
_RUN_ENTRIES = 30 * 10**6  # that a chunk of runs holds, where samples are kept by pair
_STOPPED_RUN_SECONDS = 0.5


def driver_bytes(settings: Settings) -> int:
    """On a cluster, the driver only builds the problem and copies it to the object store."""
    tables = 2 if settings.contexts else 1  # by pair, and by context
    return 2 * tables * 8 * settings.policies * settings.pairs


def task_bytes(settings: Settings, budgets: int) -> int:
    """A task's peak memory: the policies, a copy by cluster, and the clustering's workspace."""
    count = settings.policies
    arms = settings.pairs
    clusters = count if settings.clusters is None else settings.clusters
    entries = 3 * count * arms + 2 * clusters * arms + 4 * budgets * settings.repeats
    if settings.contexts or settings.by_pairs:
        entries += 3 * count * arms + _RUN_ENTRIES + (200 * arms if settings.by_pairs else 0)
    clustered = 1 < clusters < count or settings.clusters is None
    if clustered and settings.clustering.name != "hellinger_kmeans":
        sample = sample_size(count, settings.clusters or 1)
        entries += 3 * sample * (sample if settings.clustering.name == "kl_medoids" else clusters)
    return _PROCESS_BYTES + 8 * entries


def refuse_unless_fits(name: str, needed: float, available: float, where: str) -> None:
    if needed > available:
        raise InputError(
            f"{name} needs about {needed / 1e9:,.1f} GB of memory, and {where} has "
            f"{available / 1e9:,.1f} GB for it. Lower policies, arms or clusters."
        )


def refuse_large_problem(name: str, policies: int, contexts: int, arms: int) -> None:
    """Before it is built: a sweep holds every probability, even of policies that pick one arm."""
    needed = 3 * 8 * policies * contexts * arms
    available = usable_bytes()
    if needed > available:
        raise InputError(
            f"{name} has {policies:,} policies × {contexts:,} contexts × {arms:,} arms, which need "
            f"about {needed / 1e9:,.1f} GB of memory in a sweep; this machine has "
            f"{available / 1e9:,.1f} GB. Use fewer policies or contexts."
        )


def seed_seconds(settings: Settings, budgets: int) -> float:
    """A seed's time on one core, to within a factor of a few."""
    entries = settings.policies * settings.pairs
    clusters = settings.clusters or settings.policies
    run = 1e-7 * clusters * settings.pairs + 1e-10 * entries
    if settings.by_pairs:
        run += 3e-3 if settings.features else 5e-4
        run *= settings.design.options.get("batches", 1)
    elif settings.sequential:
        run *= 30
    return 1e-3 + 2e-8 * entries * clusters**0.5 + run * settings.repeats * budgets


def stopping_seconds(settings: Settings) -> float:
    """What its stopped runs add to a seed's first shard."""
    return settings.stopping.options["runs"] * _STOPPED_RUN_SECONDS if settings.stopping else 0.0
