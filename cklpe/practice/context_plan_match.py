"""Checking a log against plans that depend on the context, and weighting its rows by them."""

from dataclasses import replace

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import fold, quoted
from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.contexts import Lookup
from cklpe.method.inference.samples import Samples, times
from cklpe.practice.findings import Findings
from cklpe.practice.logged import LoggedData
from cklpe.practice.plan_match import agrees
from cklpe.practice.setting import Setting
from cklpe.tables.contexts import ContextIndex
from cklpe.tables.plans import Plan

_FIX = "Give the plan that this log followed, or leave out --plan."


def under_plans(
    data: LoggedData,
    rows: Samples,
    setting: Setting,
    plans: list[Plan],
    findings: Findings,
    *,
    pooled: bool,
) -> tuple[Samples, bool] | None:
    """The rows with the plans' propensities, and whether contexts were chosen.

    `pooled` gives every row those of the plans' mixture. None if some rows are outside the plans.
    """
    if rows.context is None or setting.policies.contexts is None:
        raise InputError(f"The log has no contexts, but the plan depends on them. {_FIX}")
    own = _plan_of_each_row(data, plans)
    chances = np.array([_chances(plan, rows, setting) for plan in plans])  # (plans, 3, rows)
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
        findings.notes.append(
            f"{outside:,.0f} rows are from outside the given plans and were not checked."
        )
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
    chosen = any(plan.in_contexts and plan.in_contexts.chosen for plan in plans)
    if not chosen:
        return replace(rows, inverse=1 / propensity), False
    has_own = any(log.source.chose_contexts for log in data.logs)
    weight = share / arrival if has_own else times(share / arrival, rows.weight)
    return replace(rows, inverse=1 / propensity, weight=weight), True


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


def _chances(plan: Plan, rows: Samples, setting: Setting) -> Floats:
    """Under `plan`, each row's propensity, and its context's chance of coming up and share."""
    part, policies = plan.in_contexts, setting.policies
    if part is None:
        raise InputError("Some plans depend on the context and others do not. Leave out --plan.")
    assert rows.context is not None
    assert policies.contexts is not None
    contexts = ContextIndex(pl.Series(part.contexts)).find(policies.contexts)[rows.context]
    arms = np.full(len(policies.arms), -1)
    for place, arm in enumerate(plan.arms):
        if (found := policies.arm_index.find(arm)) is not None:
            arms[found] = place
    arms, joint, size = arms[rows.group], part.joint, len(part.contexts)
    propensities = Lookup(joint.pairs, joint.propensities, size * len(plan.arms))
    known = contexts >= 0
    propensity = propensities[(contexts * len(plan.arms) + arms).clip(0)] * (known & (arms >= 0))
    arrival = np.bincount(joint.contexts, joint.chances, size)[contexts] * known
    return np.array([propensity, arrival, part.shares[contexts] * known])
