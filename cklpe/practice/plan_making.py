"""From policies, and any data so far, to a plan."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.files.names import rewritten_by_spreadsheets
from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.accuracy import accuracy_after_batch, unit_accuracy
from cklpe.method.design.adaptive import ArmData, next_behavior
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.behaviors import DESIGNS, Design
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.method.design.contextual import JointBehavior, mixed
from cklpe.method.design.partition import Partition, auto_labels, cluster_labels, partition
from cklpe.method.divergence import largest_weight
from cklpe.method.inference.in_contexts import ContextLog
from cklpe.method.inference.scores import Scores
from cklpe.practice.context_plan_match import joint_on
from cklpe.practice.context_planning import (
    PairSample,
    largest_joint_weight,
    next_batch,
    one_shot_joint,
)
from cklpe.practice.setting import Setting
from cklpe.tables.context_plans import InContexts
from cklpe.tables.plans import Plan
from cklpe.tables.policies import Policies

_NOTABLE_UNSEEN_MASS = 0.02


@dataclass(frozen=True)
class Request:
    """The checked options of `design`."""

    name: str
    budget: int | None
    epsilon: float | None
    delta: float
    seed: int
    choose_contexts: bool = False
    noise_sd: float | None = None
    clusters: int | str = 1
    clustering: str = "hellinger_kmeans"
    allocation: str = "equal"
    uniform_share: float | None = None

    def recipe(self, opening: str) -> dict[str, Any]:
        """The one-shot design and its options. `opening` starts an adaptive one."""
        options = {} if self.uniform_share is None else {"uniform_share": self.uniform_share}
        return {"design": opening if self.name == "adaptive" else self.name, **options}

    def one_shot(self, opening: str) -> Design:
        options = self.recipe(opening)
        design = DESIGNS[options.pop("design")]
        return partial(design, **options) if options else design

    def spend(self, unit_accuracy: float, clusters: int) -> tuple[int, float]:
        """The budget and the accuracy, each of which decides the other."""
        unit = (self.noise_sd or 1.0) * unit_accuracy
        if self.budget is None and unit / (self.epsilon or 1.0) > 1e8:
            raise InputError("That would take more than 1e16 samples. Raise --epsilon.")
        budget = self.budget or max(math.ceil((unit / (self.epsilon or 1.0)) ** 2), clusters)
        return budget, unit / math.sqrt(budget)


def first_plan(setting: Setting, request: Request, notes: list[str]) -> Plan:
    if setting.policies.table.shape[1] > 1:
        return _first_plan_in_contexts(setting, request, notes)
    matrix, allocate = setting.policies.table.dense()[:, 0], ALLOCATIONS[request.allocation]
    clustered = _cluster(matrix, request, request.one_shot("minimax"), notes)
    shares = allocate(request.budget or 10**12, clustered.sigmas)
    mixture = shares @ clustered.behaviors / shares.sum()
    budget, accuracy = request.spend(unit_accuracy(matrix, mixture, request.delta), len(shares))
    _note_unseen_arms(matrix, budget * mixture, notes)
    samples, weight = allocate(budget, clustered.sigmas), clustered.sigmas.max()
    return _plan(
        setting.policies,
        request,
        clustered.behaviors,
        samples,
        weight,
        accuracy,
        notes,
        clustered.labels,
    )


def _first_plan_in_contexts(setting: Setting, request: Request, notes: list[str]) -> Plan:
    table, shares, design = (
        setting.policies.table,
        _shares(setting, notes),
        request.one_shot("disagreement"),
    )
    sample = PairSample.of(table, shares)
    labels = np.zeros(table.shape[0], dtype=np.int64)
    if request.clusters != 1:
        labels = _cluster(sample.policies, request, design, notes).labels
    tables = (
        [table.subset(np.flatnonzero(labels == j)) for j in range(labels.max() + 1)]
        if labels.any()
        else [table]
    )
    joints = [one_shot_joint(own, shares, design, choose=request.choose_contexts) for own in tables]
    sigmas = np.ones(1)
    if labels.any():
        sigmas = np.array(
            [
                largest_joint_weight(own, shares, joint)
                for own, joint in zip(tables, joints, strict=True)
            ]
        )
    allocate = ALLOCATIONS[request.allocation]
    joint = mixed(joints, allocate(request.budget or 10**12, sigmas).astype(float))
    budget, accuracy = request.spend(sample.accuracy(table, joint, request.delta), len(sigmas))
    recipe = request.recipe("disagreement")
    return _plan_in_contexts(
        setting, request, shares, joint, recipe, allocate(budget, sigmas), accuracy, notes, labels
    )


def further_plan(policies: Policies, so_far: ArmData, request: Request, notes: list[str]) -> Plan:
    matrix, budget = policies.table.dense()[:, 0], request.budget or 1
    aimed = next_behavior(matrix, so_far, budget, epsilon=request.epsilon or 0.0)
    noise_sd = request.noise_sd or _observed_noise(so_far, notes)
    accuracy = accuracy_after_batch(matrix, so_far, budget * aimed, noise_sd, request.delta)
    request, weight = replace(request, noise_sd=noise_sd), largest_weight(matrix, aimed)
    return _plan(policies, request, aimed[None], np.array([budget]), weight, accuracy, notes)


def plan_of_behavior(
    policies: Policies, behavior: Floats, request: Request, notes: list[str]
) -> Plan:
    """A batch of the loop, whose stated accuracy is the loop's goal."""
    weight, samples = (
        largest_weight(policies.table.dense()[:, 0], behavior),
        np.array([request.budget]),
    )
    return _plan(policies, request, behavior[None], samples, weight, request.epsilon or 0.0, notes)


def further_plan_in_contexts(
    setting: Setting,
    log: ContextLog,
    scores: Scores,
    request: Request,
    notes: list[str],
    *,
    earlier: list[Plan],
) -> Plan:
    """`earlier` are the plans behind the log, if they are known."""
    shares, budget = _shares(setting, notes), request.budget or 1
    joints = [joint_on(plan, setting.policies) for plan in earlier]
    batch = next_batch(
        setting.policies.table,
        log,
        scores,
        shares,
        budget,
        request.epsilon or 0.0,
        choose=request.choose_contexts,
        earlier=mixed(joints, np.array([plan.budget for plan in earlier], float))
        if joints
        else None,
    )
    recipe = {
        "design": "adaptive",
        "leader": batch.aim.leader,
        "weights": batch.aim.weights.tolist(),
    }
    request, accuracy = (
        replace(request, noise_sd=batch.noise_sd),
        batch.accuracy(budget, request.delta),
    )
    return _plan_in_contexts(
        setting, request, shares, batch.joint, recipe, np.array([budget]), accuracy, notes
    )


def _shares(setting: Setting, notes: list[str]) -> Floats:
    if setting.shares is not None:
        return setting.shares
    count = setting.policies.table.shape[1]
    notes.append(
        f"No shares were given, so the {count:,} contexts count alike. "
        "--contexts takes a table of them."
    )
    return np.full(count, 1 / count)


def _plan_in_contexts(
    setting: Setting,
    request: Request,
    shares: Floats,
    joint: JointBehavior,
    recipe: dict[str, Any],
    samples: Ints,
    accuracy: float,
    notes: list[str],
    labels: Ints | None = None,
) -> Plan:
    policies = setting.policies
    assert policies.contexts is not None
    part = InContexts(policies.contexts.to_list(), shares, joint, request.choose_contexts, recipe)
    overall = np.bincount(joint.pairs % joint.arm_count, joint.chances, joint.arm_count).astype(
        float
    )
    weight = largest_joint_weight(policies.table, shares, joint)
    return _plan(policies, request, overall[None], samples, weight, accuracy, notes, labels, part)


def _plan(
    policies: Policies,
    request: Request,
    behaviors: Floats,
    samples: Ints,
    weight: Floats | float,
    accuracy: float,
    notes: list[str],
    labels: Ints | None = None,
    in_contexts: InContexts | None = None,
) -> Plan:
    if fragile := rewritten_by_spreadsheets(
        policies.arms + (in_contexts.contexts[:1000] if in_contexts else [])
    ):
        notes.append(
            f"A spreadsheet would rewrite names such as {fragile[0]!r}. If you open the schedule "
            "in one, import its names as text."
        )
    # In the names, so that logs of different plans cannot be mistaken for one another.
    tag = hashlib.sha256(behaviors[:, np.argsort(policies.arms)].round(9).tobytes())
    tag.update(
        np.sort(in_contexts.joint.chances).astype(np.float32).tobytes() if in_contexts else b""
    )
    return Plan(
        design=request.name,
        policies=policies.names,
        arms=policies.arms,
        clusters=np.zeros(len(policies.names), dtype=np.int64) if labels is None else labels,
        behavior_names=[
            f"{request.name}_{tag.hexdigest()[:6]}_{j + 1}" for j in range(len(behaviors))
        ],
        behaviors=behaviors,
        samples=samples,
        largest_weight=float(weight),
        epsilon=float(accuracy),
        delta=float(request.delta),
        noise_sd=float(request.noise_sd or 1.0),
        seed=request.seed,
        notes=list(dict.fromkeys(notes)),
        in_contexts=in_contexts,
    )


def _cluster(policies: Floats, request: Request, one_shot: Design, notes: list[str]) -> Partition:
    method, seed = CLUSTERINGS[request.clustering], request.seed % 2**32
    most, count = min(len(policies), request.budget or len(policies)), request.clusters
    if isinstance(count, str):
        return partition(
            policies, auto_labels(policies, method, one_shot, seed, most=most), one_shot
        )
    if count > most:
        limit = "policies" if count > len(policies) else "samples of the budget"
        raise InputError(f"{count:,} clusters are more than the {most:,} {limit}. Use fewer.")
    clustered = partition(policies, cluster_labels(policies, count, method, seed), one_shot)
    if len(clustered.sigmas) < count:
        notes.append(f"Policies coincide, so {len(clustered.sigmas)} of {count} clusters are used.")
    return clustered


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
