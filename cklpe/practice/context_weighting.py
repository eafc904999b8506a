"""From checked data to the rows, weights and reward model on which policies meet their contexts."""

from dataclasses import replace
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.method.arrays import Floats, ratio
from cklpe.method.infer.binomial import too_few, too_many
from cklpe.method.inference.in_contexts import ContextLog
from cklpe.method.inference.looking import Looking
from cklpe.method.inference.predictors import Features, Given
from cklpe.method.inference.samples import Samples
from cklpe.method.inference.scores import LoggedPolicies
from cklpe.notices import Notices
from cklpe.practice.context_plan_match import under_plans
from cklpe.practice.logged import LoggedData
from cklpe.practice.setting import Setting
from cklpe.practice.weighting import mixture, require_propensities
from cklpe.tables.features import feature_matrix
from cklpe.tables.plans import Plan

_MISFIT_ALPHA = 0.001
_MISFIT_ERRORS = 3.1  # the same, for a normal statistic


def default_context_estimator(data: LoggedData, setting: Setting, plans: list[Plan]) -> str:
    has_model = setting.policies.table.shape[1] > 1 or setting.row_features is not None
    if setting.policy_columns and not has_model and setting.reward_model is None:
        return "snips"
    known = data.has_propensities or plans or setting.policy_columns
    return (
        "dr"
        if known or setting.row_features is not None or setting.reward_model is not None
        else "arm_means"
    )


def context_log(
    data: LoggedData,
    setting: Setting,
    plans: list[Plan],
    estimator: str,
    notices: Notices,
    looking: Looking,
) -> ContextLog:
    """`plans` are those that depend on the context; the others are in `data`."""
    table, rows = setting.policies.table, data.whole.rows
    assert rows is not None
    if setting.by_row:
        _check_row_count(data, table.shape[1], "The policies have a context for each of")
        rows = replace(rows, context=rows.place)
    chosen = data.chose_contexts
    # The finite-sample theorems are about each row's own propensity.
    pools = estimator not in ("ips", "snips") and looking.reward_range is None
    reachable = None
    if plans and (found := under_plans(data, rows, setting, plans, notices, pooled=pools)):
        rows, chosen, reachable = found
    elif pools and (estimator == "pooled" or (data.plans and data.follows_plans)):
        if table.shape[1] == 1 or data.plans:
            overall = mixture(data)
            rows = replace(rows, inverse=ratio(1.0, overall)[rows.group])
            reachable = np.flatnonzero(np.tile(overall, table.shape[1]))
        elif len(np.unique(data.behaviors[data.filled])) > 1:
            raise InputError(
                "pooled needs every behavior policy in full. Give each plan with --plan, or use "
                "--estimator dr."
            )
    adaptive = (
        pools and reachable is not None and (len(plans) > 1 or (not plans and data.maybe_adaptive))
    )
    if setting.policy_columns:
        if estimator in ("dm", "arm_means"):
            raise InputError(
                f"{estimator} needs each policy's probability of every arm, which --policy-columns "
                "does not give. Use --estimator snips or dr."
            )
        require_propensities(data, "--policy-columns")
    elif estimator == "arm_means" or (reachable is None and not data.has_propensities):
        rows = _with_empirical_propensities(rows, data, setting, estimator, notices)
        reachable, adaptive = None, len(np.unique(data.behaviors[data.filled])) > 1

    shares, policies = setting.shares, setting.policy_columns
    if chosen and shares is not None and reachable is None:
        _check_planned_shares(rows, shares, notices)
    contexts = setting.contexts.features if setting.contexts else None
    modelled = estimator not in ("ips", "snips", "pooled", "smoothed") and not _is_array(
        setting.reward_model
    )
    tables = [
        feature_matrix(f, notices) if modelled and f is not None else None
        for f in (contexts, setting.row_features)
    ]
    return ContextLog(
        LoggedPolicies(table.shape[0], policies.at) if policies else table,
        rows,
        table.shape[1],
        shares,
        None if shares is None or chosen else _toward_shares(rows, shares, data, notices, looking),
        chosen_contexts=chosen,
        reachable=reachable,
        maybe_adaptive=adaptive,
        features=Features(*tables),
        model=_reward_model(setting, data),
    )


def _check_row_count(data: LoggedData, expected: int, opening: str) -> None:
    if (rows := sum(log.row_count for log in data.logs)) != expected:
        raise InputError(
            f"{opening} {expected:,} rows, but the log has {rows:,}. Give the log a column "
            "`context`, or give one context for each of its rows."
        )


def _with_empirical_propensities(
    rows: Samples, data: LoggedData, setting: Setting, estimator: str, notices: Notices
) -> Samples:
    """Each arm's share of the rows in its context."""
    _, context_count, arm_count = setting.policies.table.shape
    contexts = np.zeros_like(rows.group) if rows.context is None else rows.context
    pairs = contexts * arm_count + rows.group
    if context_count * arm_count > 2 * len(pairs):
        pairs = np.unique(pairs, return_inverse=True)[1]
    inverse = np.bincount(contexts, rows.mass)[contexts] / np.bincount(pairs, rows.mass)[pairs]
    if not data.has_propensities:
        notices.note(
            "With no propensities, each arm's share of the rows in its context stands in for them. "
            "That is biased if anything but the context and chance decided the arm."
        )
        if inverse.max() == 1:
            raise InputError(
                "The log has no propensities, and no context in which several arms were played. "
                "Add a column `propensity`: the probability that each row's arm was played with."
            )
    elif estimator == "arm_means" and not data.plans:
        means = np.bincount(pairs, rows.inverse) / np.maximum(np.bincount(pairs), 1)
        if not np.allclose(rows.inverse, means[pairs]):
            notices.doubt(
                "Propensities vary within a context and arm, which biases arm_means if they "
                "depended on the user or rewards drifted. Give --estimator dr, which allows "
                "for that."
            )
    return replace(rows, inverse=inverse)


def _toward_shares(
    rows: Samples, shares: Floats, data: LoggedData, notices: Notices, looking: Looking
) -> Floats | None:
    """Weights that bring each context to its share; None for a thin sample that fits them."""
    if rows.context is None:
        return None
    mass = np.bincount(rows.context, rows.mass, len(shares))
    missed = shares[mass == 0].sum()
    # Weights from the whole log would let a gambler see ahead, which the anytime theorem forbids.
    if missed or (looking.anytime and looking.reward_range):
        clumping = data.whole.clumping
        draws, alpha = mass.sum() / clumping, _MISFIT_ALPHA / len(shares)
        absent = (1 - shares) ** draws
        expected, variance = shares @ absent, shares**2 @ (absent * (1 - absent))
        odd = too_many(mass / clumping, draws, shares, alpha) | too_few(
            mass / clumping, draws, shares, alpha
        )
        if not odd.any() and missed <= expected + _MISFIT_ERRORS * np.sqrt(variance) + shares[
            mass == 0
        ].max(initial=0):
            return None
        notices.warn(
            f"The log is not a sample of the contexts by their shares, and misses {missed:.1%} of "
            "the traffic. Its rows were weighted to the shares."
        )
    return ratio(shares * mass.sum(), mass)


def _check_planned_shares(rows: Samples, shares: Floats, notices: Notices) -> None:
    """Under the right shares, a row's weight times its context's share has a known mean."""
    if rows.context is None:
        return
    terms = rows.weight * (shares[rows.context] - shares @ shares)
    if (
        abs(rows.count @ terms)
        > 4 * np.sqrt(rows.count @ terms**2) + 1e-9 * rows.count.sum() * shares.max()
    ):
        notices.doubt(
            "The schedule's `context_weight` was made for other shares than these. Give --plan, "
            "so that the weights are made anew."
        )


def _is_array(model: Any) -> bool:
    return model is not None and not hasattr(model, "fit")


def _reward_model(setting: Setting, data: LoggedData) -> Any:
    model = setting.reward_model
    if not _is_array(model):
        return model
    _, contexts, arms = setting.policies.table.shape
    rows = sum(log.row_count for log in data.logs)
    if hasattr(model, "keys") or hasattr(model, "columns"):  # a column per arm, by name
        titles = list(getattr(model, "columns", model))
        by_arm = {setting.policies.arm_index.find(str(title)): title for title in titles}
        model = np.transpose([model[by_arm[arm]] for arm in range(arms) if arm in by_arm])
    try:
        values = np.ascontiguousarray(model, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    values = values[:, None] if values.ndim == 1 and setting.policy_columns else values
    if values.shape not in ((rows, arms), (contexts, arms)) or not np.isfinite(values).all():
        raise InputError(
            f"reward_model must be a scikit-learn regressor, or finite predictions with a column "
            f"for each of the {arms:,} arms and a row for each of the log's {rows:,} rows or of "
            f"the {contexts:,} contexts."
        )
    return Given(
        values if data.sign > 0 else -values, by_row=len(values) == rows and not setting.by_row
    )
