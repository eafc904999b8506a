"""`design`: from policies to a plan."""

import hashlib
import math
from functools import partial
from typing import Literal

import numpy as np

from cklpe.errors import InputError
from cklpe.files.names import rewritten_by_spreadsheets
from cklpe.method.arrays import Floats
from cklpe.method.design.accuracy import accuracy_after_batch, unit_accuracy
from cklpe.method.design.adaptive import ArmData, next_behavior
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.behaviors import DESIGNS, Design
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.method.design.partition import Partition, auto_labels, cluster_labels, partition
from cklpe.method.divergence import largest_weight
from cklpe.practice.arguments import Source, as_logs, check_between, check_choice, whole_number
from cklpe.practice.findings import Findings
from cklpe.practice.reading import read_data
from cklpe.tables.log_columns import LogOptions
from cklpe.tables.plans import Plan
from cklpe.tables.policies import read_policies

DESIGN_NAMES = (*DESIGNS, "adaptive")
_NOTABLE_UNSEEN_MASS = 0.02


def design(
    policies: Source,
    *,
    budget: int | None = None,
    epsilon: float | None = None,
    delta: float = 0.05,
    design: str | None = None,
    clusters: int | Literal["auto"] = 1,
    clustering: str = "hellinger_kmeans",
    allocation: str = "equal",
    uniform_share: float | None = None,
    log: Source | list[Source] | None = None,
    arm_column: str = "arm",
    reward_column: str = "reward",
    count_column: str | None = None,
    trials_column: str | None = None,
    weight_column: str | None = None,
    unit_column: str | None = None,
    minimize: bool | None = None,
    blank_reward: Literal["skip", "zero"] | None = None,
    noise_sd: float | None = None,
    seed: int = 0,
) -> Plan:
    """Plan what to collect in order to find the best of `policies`.

    Args:
        policies: A path, a polars or pandas frame, or an (N, K) array.
        budget: Samples to collect. Without it, enough for `epsilon` and `delta`.
        epsilon: Regret that does not matter, in the units of the rewards.
        delta: The accepted chance of a larger regret.
        design: `minimax` by default, or `adaptive` if there is a `log`.
        clusters: Behavior policies to use; `auto` minimises M·σ_c².
        uniform_share: λ of the `safe` design.
        log: The data so far, one log or a list, for which to plan the next batch. The options
            that say what its rows mean are those of `select`.
        noise_sd: A reward's standard deviation around its arm's mean: by default the log's, else
            1. It scales the stated accuracy and never changes a behavior policy.
        seed: Of the clustering and the schedule.

    Raises:
        InputError: For input that cannot be used, naming the cause and the fix.
    """
    logs, seed = as_logs(log), whole_number("seed", seed, 0)
    name = design or ("adaptive" if logs else "minimax")
    check_choice("design", name, DESIGN_NAMES)
    check_choice("clustering", clustering, CLUSTERINGS)
    check_choice("allocation", allocation, ALLOCATIONS)
    check_between("delta", delta, 0, 1)
    for label, value in (("epsilon", epsilon), ("noise_sd", noise_sd)):
        if value is not None:
            check_between(label, value, 0)
    budget = None if budget is None else whole_number("budget", budget, 1)
    _check_combination(name, budget, epsilon, clusters, uniform_share, has_log=bool(logs))

    notes: list[str] = []
    table = read_policies(policies, notes)
    one_shot = DESIGNS["minimax" if name == "adaptive" else name]
    if uniform_share is not None:
        one_shot = partial(one_shot, uniform_share=uniform_share)
    clustered = _cluster(table.matrix, clusters, clustering, one_shot, budget, seed, notes)
    behaviors, allocate = clustered.behaviors, ALLOCATIONS[allocation]

    if logs and budget:
        options = LogOptions(
            arm_column,
            reward_column,
            "",
            count_column,
            trials_column,
            weight_column,
            unit_column,
            minimize,
            blank_reward,
        )
        findings = Findings(notes, warnings=notes, doubts=notes)
        so_far = read_data(logs, table, [], options, findings).whole.arm_data
        aimed = next_behavior(table.matrix, so_far, budget, epsilon=epsilon or 0.0)
        behaviors, noise_sd = aimed[None], noise_sd or _observed_noise(so_far, notes)
        accuracy = accuracy_after_batch(table.matrix, so_far, budget * aimed, noise_sd, delta)
        weight = float(largest_weight(table.matrix, aimed))
    else:
        noise_sd = noise_sd or 1.0
        samples = allocate(budget or 10**12, clustered.sigmas)  # only the shares matter
        mixture = samples @ behaviors / samples.sum()
        unit = noise_sd * unit_accuracy(table.matrix, mixture, delta)
        budget = budget or _samples_for(unit / (epsilon or 1.0), len(behaviors))
        accuracy, weight = unit / math.sqrt(budget), float(clustered.sigmas.max())
        _note_unseen_arms(table.matrix, budget * mixture, notes)

    if fragile := rewritten_by_spreadsheets(table.arms):
        notes.append(
            f"A spreadsheet would rewrite arm names such as {fragile[0]!r}. If you open the "
            "schedule in one, import its arm column as text."
        )
    # In the names, so that logs of different plans cannot be mistaken for one another.
    tag = hashlib.sha256(behaviors[:, np.argsort(table.arms)].round(9).tobytes())
    return Plan(
        design=name,
        policies=table.names,
        arms=table.arms,
        clusters=clustered.labels,
        behavior_names=[f"{name}_{tag.hexdigest()[:6]}_{j + 1}" for j in range(len(behaviors))],
        behaviors=behaviors,
        samples=allocate(budget, clustered.sigmas),
        largest_weight=weight,
        epsilon=accuracy,
        delta=float(delta),
        noise_sd=float(noise_sd),
        seed=seed,
        notes=notes,
    )


def _check_combination(
    name: str,
    budget: int | None,
    epsilon: float | None,
    clusters: int | str,
    uniform_share: float | None,
    *,
    has_log: bool,
) -> None:
    if has_log and name != "adaptive":
        raise InputError(f"The {name} design does not use a log. Leave out one of the two.")
    if name == "adaptive" and clusters != 1:
        raise InputError("The adaptive design uses no clusters. Leave out --clusters.")
    if name == "adaptive" and budget is None:
        raise InputError("An adaptive batch needs its size. Give --budget.")
    if budget is None and epsilon is None:
        raise InputError("Give --budget, or --epsilon to learn how many samples are needed.")
    if name != "adaptive" and budget is not None and epsilon is not None:
        raise InputError("--budget and --epsilon each decide the other. Give one of them.")
    if uniform_share is not None:
        check_between("uniform_share", uniform_share, 0, 1)
        if name != "safe":
            raise InputError("--uniform-share is λ of the safe design. Add --design safe.")


def _cluster(
    policies: Floats,
    clusters: int | str,
    clustering: str,
    one_shot: Design,
    budget: int | None,
    seed: int,
    notes: list[str],
) -> Partition:
    method, seed = CLUSTERINGS[clustering], seed % 2**32
    most = min(len(policies), budget or len(policies))
    if clusters == "auto":
        return partition(
            policies, auto_labels(policies, method, one_shot, seed, most=most), one_shot
        )
    count = whole_number("clusters", clusters, 1)
    if count > most:
        limit = "policies" if count > len(policies) else "samples of the budget"
        raise InputError(f"{count:,} clusters are more than the {most:,} {limit}. Use fewer.")
    clustered = partition(policies, cluster_labels(policies, count, method, seed), one_shot)
    if len(clustered.sigmas) < count:
        notes.append(f"Policies coincide, so {len(clustered.sigmas)} of {count} clusters are used.")
    return clustered


def _samples_for(root: float, clusters: int) -> int:
    if root > 1e8:
        raise InputError("That would take more than 1e16 samples. Raise --epsilon.")
    return max(math.ceil(root**2), clusters)


def _observed_noise(data: ArmData, notes: list[str]) -> float:
    scatter = data.scatter.sum()
    if scatter > 0:
        return math.sqrt(scatter / np.maximum(data.counts - 1, 0).sum())
    notes.append("No arm's rewards vary yet, so the accuracy assumes a noise of 1.")
    return 1.0


def _note_unseen_arms(policies: Floats, quotas: Floats, notes: list[str]) -> None:
    unseen = float((policies @ np.where(quotas < 1, np.exp(-quotas), 0.0)).max())
    if unseen > _NOTABLE_UNSEEN_MASS:
        notes.append(
            f"The budget is small for {len(quotas):,} arms: a policy may have {unseen:.0%} of its "
            "mass on arms that get no sample. The stated accuracy leaves that out."
        )
