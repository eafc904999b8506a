"""From policies, and any data so far, to a plan."""

import math
from dataclasses import replace

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.design.accuracy import accuracy_after_batch, unit_accuracy
from cklpe.method.design.adaptive import ArmData, next_behavior
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.theory.divergence import largest_weight
from cklpe.notices import Notices
from cklpe.practice.context_plan_making import first_plan_in_contexts
from cklpe.practice.plan_request import Request, assemble, cluster
from cklpe.practice.setting import Setting
from cklpe.tables.plans import Plan
from cklpe.tables.policies import Policies

_NOTABLE_UNSEEN_MASS = 0.02


def first_plan(setting: Setting, request: Request, notices: Notices) -> Plan:
    if setting.policies.table.shape[1] > 1:
        return first_plan_in_contexts(setting, request, notices)
    matrix, allocate = setting.policies.table.dense()[:, 0], ALLOCATIONS[request.allocation]
    clustered = cluster(matrix, request, request.one_shot("minimax"), notices)
    shares = allocate(request.budget or 10**12, clustered.sigmas)
    mixture = shares @ clustered.behaviors / shares.sum()
    budget, accuracy = request.spend(unit_accuracy(matrix, mixture, request.delta), len(shares))
    _note_unseen_arms(matrix, budget * mixture, notices)
    samples, weight = allocate(budget, clustered.sigmas), clustered.sigmas.max()
    return assemble(
        setting.policies,
        request,
        clustered.behaviors,
        samples,
        weight,
        accuracy,
        notices,
        clustered.labels,
    )


def further_plan(policies: Policies, so_far: ArmData, request: Request, notices: Notices) -> Plan:
    matrix, budget = policies.table.dense()[:, 0], request.budget or 1
    aimed = next_behavior(matrix, so_far, budget, epsilon=request.epsilon or 0.0)
    noise_sd = request.noise_sd or _observed_noise(so_far, notices)
    accuracy = accuracy_after_batch(matrix, so_far, budget * aimed, noise_sd, request.delta)
    request, weight = replace(request, noise_sd=noise_sd), largest_weight(matrix, aimed)
    return assemble(policies, request, aimed[None], np.array([budget]), weight, accuracy, notices)


def plan_of_behavior(
    policies: Policies, behavior: Floats, request: Request, notices: Notices
) -> Plan:
    """A batch of the loop, whose stated accuracy is the loop's goal."""
    weight, samples = (
        largest_weight(policies.table.dense()[:, 0], behavior),
        np.array([request.budget]),
    )
    return assemble(
        policies, request, behavior[None], samples, weight, request.epsilon or 0.0, notices
    )


def _observed_noise(data: ArmData, notices: Notices) -> float:
    scatter = data.scatter.sum()
    if scatter > 0:
        return math.sqrt(scatter / np.maximum(data.counts - 1, 0).sum())
    notices.note("No arm's rewards vary yet, so the accuracy assumes a noise of 1.")
    return 1.0


def _note_unseen_arms(policies: Floats, quotas: Floats, notices: Notices) -> None:
    unseen = float((policies @ np.where(quotas < 1, np.exp(-quotas), 0.0)).max())
    if unseen > _NOTABLE_UNSEEN_MASS:
        notices.note(
            f"The budget is small for {len(quotas):,} arms: a policy may have {unseen:.0%} of its "
            "mass on arms that get no sample. The stated accuracy leaves that out."
        )
