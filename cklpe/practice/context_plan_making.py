"""From policies that depend on the context, and any data so far, to a plan."""

from dataclasses import replace
from typing import Any

import numpy as np

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.contextual import JointBehavior, mixed
from cklpe.method.inference.in_contexts import ContextLog
from cklpe.method.inference.scores import Scores
from cklpe.notices import Notices
from cklpe.practice.context_designs import (
    PairSample,
    largest_joint_weight,
    next_batch,
    one_shot_joint,
)
from cklpe.practice.context_plan_match import joint_on
from cklpe.practice.plan_request import Request, assemble, cluster
from cklpe.practice.setting import Setting
from cklpe.tables.context_plans import InContexts
from cklpe.tables.plans import Plan


def first_plan_in_contexts(setting: Setting, request: Request, notices: Notices) -> Plan:
    table, shares, design = (
        setting.policies.table,
        _shares(setting, notices),
        request.one_shot("disagreement"),
    )
    sample = PairSample.of(table, shares)
    labels = np.zeros(table.shape[0], dtype=np.int64)
    if request.clusters != 1:
        labels = cluster(sample.policies, request, design, notices).labels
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
        setting, request, shares, joint, recipe, allocate(budget, sigmas), accuracy, notices, labels
    )


def further_plan_in_contexts(
    setting: Setting,
    log: ContextLog,
    scores: Scores,
    request: Request,
    notices: Notices,
    *,
    earlier: list[Plan],
) -> Plan:
    """`earlier` are the plans behind the log, if they are known."""
    shares, budget = _shares(setting, notices), request.budget or 1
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
        setting, request, shares, batch.joint, recipe, np.array([budget]), accuracy, notices
    )


def _shares(setting: Setting, notices: Notices) -> Floats:
    if setting.shares is not None:
        return setting.shares
    count = setting.policies.table.shape[1]
    notices.note(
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
    notices: Notices,
    labels: Ints | None = None,
) -> Plan:
    policies = setting.policies
    assert policies.contexts is not None
    part = InContexts(policies.contexts.to_list(), shares, joint, request.choose_contexts, recipe)
    overall = np.bincount(joint.pairs % joint.arm_count, joint.chances, joint.arm_count).astype(
        float
    )
    weight = largest_joint_weight(policies.table, shares, joint)
    return assemble(
        policies, request, overall[None], samples, weight, accuracy, notices, labels, part
    )
