"""Checking a log against plans that depend on the context, and weighting its rows by them."""

from dataclasses import replace

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import fold, quoted
from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.design.contextual import JointBehavior
from cklpe.method.inference.samples import Samples, times
from cklpe.method.policies import Lookup
from cklpe.notices import Notices
from cklpe.practice.logged import LoggedData
from cklpe.practice.plan_match import agrees
from cklpe.practice.setting import Setting
from cklpe.tables.context_plans import InContexts
from cklpe.tables.contexts import ContextIndex
from cklpe.tables.plans import Plan
from cklpe.tables.policies import Policies

_FIX = "Give the plan that this log followed, or leave out --plan."


def under_plans(
    data: LoggedData,
    rows: Samples,
    setting: Setting,
    plans: list[Plan],
    notices: Notices,
    *,
    pooled: bool,
) -> tuple[Samples, bool, Ints] | None:
    """The rows with the plans' propensities, whether contexts were chosen, and the pairs in reach.

    `pooled` gives every row those of the plans' mixture. None if some rows are outside the plans.
    """
    if rows.context is None or setting.policies.contexts is None:
        raise InputError(f"The log has no contexts, but the plan depends on them. {_FIX}")
    own = _plan_of_each_row(data, plans)
    joints = [joint_on(plan, setting.policies) for plan in plans]
    pairs = zip(plans, joints, strict=True)
    chances = np.array([_chances(*pair, rows, setting) for pair in pairs])  # (plans, 3, rows)
    propensity, arrival, share = chances[own, :, np.arange(len(own))].T
    inside = (own >= 0) & (arrival > 0)
    logged = 1 / rows.inverse if data.has_propensities else propensity
    for place in np.flatnonzero(inside & ((propensity == 0) | ~agrees(logged, propensity))):
        arm, context = (
            setting.policies.arms[rows.group[place]],
            setting.policies.contexts[int(rows.context[place])],
        )
        raise InputError(
            f"The log is at odds with the plan, which plays {quoted(arm)} in the context "
            f"{quoted(context)} with probability {propensity[place]:.6g}"
            f"{f', not {logged[place]:.6g}' * data.has_propensities}. {_FIX}"
        )
    if not inside.all():
        if not inside.any() or not data.has_propensities:
            raise InputError(
                f"The log has rows of other behavior policies or contexts than the plan's. {_FIX}"
            )
        outside = rows.count[~inside].sum()
        notices.note(f"{outside:,.0f} rows are from outside the given plans and were not checked.")
        return None
    if pooled:
        sizes = np.bincount(own, rows.count, len(plans)) / rows.count.sum()
        # Per unit of a context's share, so that plans need not agree on the shares.
        pull = sizes[:, None] * ratio(chances[:, 1], chances[:, 2])
        propensity, arrival, share = (
            (pull * chances[:, 0]).sum(axis=0) / pull.sum(axis=0),
            pull.sum(axis=0),
            1.0,
        )
    # A row's own propensity makes up for the other rows only where every plan could have gone.
    used = np.unique(own)
    pairs_seen, times_seen = np.unique(
        np.concatenate([joints[p].pairs for p in used]), return_counts=True
    )
    reachable = pairs_seen if pooled else pairs_seen[times_seen == len(used)]
    chosen = any(plan.in_contexts and plan.in_contexts.chosen for plan in plans)
    if not chosen:
        return replace(rows, inverse=1 / propensity), False, reachable
    has_own = any(log.source.chose_contexts for log in data.logs)
    weight = share / arrival if has_own else times(share / arrival, rows.weight)
    return replace(rows, inverse=1 / propensity, weight=weight), True, reachable


def _plan_of_each_row(data: LoggedData, plans: list[Plan]) -> Ints:
    """-1 for a row of another behavior policy."""
    assert data.evidence.rows is not None
    names = [fold(plan.behavior_names[0]) for plan in plans]
    unnamed = [name.startswith("\0") for name in data.behavior_names]
    if any(unnamed) and len(set(names)) > 1:
        raise InputError(
            "A log has no column `behavior`, which is needed with several plans. Keep that column "
            "of the plan's table, or leave out --plan."
        )
    places = [
        0 if blank else names.index(n) if n in names else -1
        for n, blank in zip(data.behavior_names, unnamed, strict=True)
    ]
    return np.array(places)[data.behaviors][data.evidence.rows.group]


def _places(plan: Plan, policies: Policies) -> tuple[InContexts, Ints, Ints]:
    """The plan's part for contexts, and where its contexts and arms are among the policies'."""
    part = plan.in_contexts
    if part is None or policies.contexts is None:
        raise InputError("Some plans depend on the context and others do not. Leave out --plan.")
    names = pl.Series(part.contexts)
    same = names.equals(policies.contexts)
    contexts = np.arange(len(names)) if same else ContextIndex(policies.contexts).find(names)
    arms = [policies.arm_index.find(arm) for arm in plan.arms]
    return part, contexts, np.array([-1 if arm is None else arm for arm in arms])


def joint_on(plan: Plan, policies: Policies) -> JointBehavior:
    """The plan's chances of those pairs that the policies know, numbered as they number them."""
    part, contexts, arms = _places(plan, policies)
    joint = part.joint
    contexts, arms = contexts[joint.contexts], arms[joint.pairs % joint.arm_count]
    pairs, known = (
        contexts * len(policies.arms) + arms,
        np.flatnonzero((contexts >= 0) & (arms >= 0)),
    )
    order = known[np.argsort(pairs[known], kind="stable")]
    return JointBehavior(pairs[order], joint.chances[order], len(policies.arms))


def _chances(plan: Plan, joint: JointBehavior, rows: Samples, setting: Setting) -> Floats:
    """Under `plan`, each row's propensity, and its context's chance of coming up and share."""
    assert rows.context is not None
    policies = setting.policies
    (part, places, _), size = _places(plan, policies), policies.table.shape[1]
    arrivals, shares = np.zeros((2, size + 1))  # the last place takes the unknown contexts
    arrivals[places] = np.bincount(part.joint.contexts, part.joint.chances, len(places))
    shares[places] = part.shares
    if part.chosen and setting.shares is not None:  # they may differ from those that it aimed at
        shares[:size] = setting.shares
    chances = Lookup(joint.pairs, joint.chances, size * joint.arm_count)[
        rows.context * joint.arm_count + rows.group
    ]
    return np.array(
        [ratio(chances, arrivals[rows.context]), arrivals[rows.context], shares[rows.context]]
    )
