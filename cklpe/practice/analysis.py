"""From checked data to estimates, with the checks that depend on the estimator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cklpe.errors import InputError, describe
from cklpe.method.arrays import Floats
from cklpe.method.estimate.from_totals import ESTIMATORS
from cklpe.method.estimate.weight_transforms import CONTEXT_ESTIMATORS, TAMERS
from cklpe.method.inference.in_contexts import ContextLog, estimate_in_contexts, score
from cklpe.method.inference.looking import Looking
from cklpe.method.inference.on_arms import estimate
from cklpe.method.inference.ranking import Estimates
from cklpe.method.inference.scores import Scores
from cklpe.notices import Notices
from cklpe.practice.arguments import as_range
from cklpe.practice.checks.drift import check_drift, with_shares_as_propensities
from cklpe.practice.checks.propensities import check_mean_weights, check_propensities
from cklpe.practice.checks.rewards import check_tails
from cklpe.practice.context_weighting import context_log, default_context_estimator
from cklpe.practice.logged import LoggedData
from cklpe.practice.setting import Setting
from cklpe.practice.weighting import default_estimator, groups_for
from cklpe.tables.plans import Plan

ESTIMATOR_NAMES = tuple(dict.fromkeys([*ESTIMATORS, *CONTEXT_ESTIMATORS]))


@dataclass(frozen=True)
class Analysis:
    data: LoggedData
    estimator: str
    estimates: Estimates
    merits: Floats  # what the policies are ranked by: the values, unless arms came and went
    looking: Looking
    in_contexts: tuple[ContextLog, Scores] | None


def analyse(
    data: LoggedData,
    setting: Setting,
    plans: list[Plan],
    notices: Notices,
    looking: Looking,
    *,
    estimator: str | None,
    threshold: float | None = None,
) -> Analysis:
    plans = [plan for plan in plans if plan.in_contexts]  # the others are in `data`
    if threshold is not None and estimator not in TAMERS:
        raise InputError(
            "--threshold is τ of switch_dr or λ of shrunk_dr. Give one of them as --estimator."
        )
    limits = (
        None
        if looking.reward_range is None
        else _checked_range(looking.reward_range, data, notices)
    )
    looking, in_contexts = replace(looking, reward_range=limits), None
    if estimator is None and not setting.has_contexts:
        data = with_shares_as_propensities(data, notices)
    offers = (
        check_propensities(data, notices, in_contexts=setting.policies.table.shape[1] > 1)
        if not setting.policy_columns
        else None
    )
    if limits is None:
        check_tails(data, notices)
    if setting.has_contexts or plans or estimator in CONTEXT_ESTIMATORS:
        estimator = estimator or default_context_estimator(data, setting, plans)
        in_contexts = _in_contexts(data, setting, plans, notices, estimator, looking)
        estimates = estimate_in_contexts(*in_contexts, estimator, looking, threshold=threshold)
    else:
        assert offers is not None
        estimator = estimator or default_estimator(data, notices)
        groups = groups_for(data, estimator, offers.missed, notices, anytime=looking.anytime)
        if ESTIMATORS[estimator].pools and data.has_propensities:
            check_drift(data, notices)
        estimates = estimate(data.matrix, groups, estimator, looking)
    merits = estimates.values
    if offers and offers.doubted:  # an arm gets no credit for traffic that it was not offered to
        merits = merits - data.matrix @ offers.missed * (merits - data.whole.lowest.min())
    return Analysis(data, estimator, estimates, merits, looking, in_contexts)


def _in_contexts(
    data: LoggedData,
    setting: Setting,
    plans: list[Plan],
    notices: Notices,
    estimator: str,
    looking: Looking,
) -> tuple[ContextLog, Scores]:
    if estimator == "smoothed" and (lowest := data.whole.lowest.min()) < 0:
        if data.sign > 0:
            raise InputError(
                f"smoothed needs rewards of 0 or more, but one is {lowest:g}. "
                "Shift them, or use --estimator dr."
            )
        notices.note("smoothed was applied to the largest cost minus each cost.")
    if estimator == "dm":
        notices.doubt(
            "dm trusts the reward model, and shares any bias that it has. Give --estimator dr, "
            "which corrects for that."
        )
    log = context_log(data, setting, plans, estimator, notices, looking)
    try:
        scores = score(log, estimator)
    except (ValueError, TypeError, AttributeError) as error:
        if not hasattr(log.model, "fit"):
            raise
        raise InputError(
            f"reward_model failed ({describe(error)}). Give a scikit-learn regressor, which must "
            "take sample_weight if rows are counted or weighted."
        ) from error
    if data.has_propensities and estimator != "arm_means" and log.reachable is None:
        check_mean_weights(scores, data, notices)
    return log, scores


def _checked_range(given: Any, data: LoggedData, notices: Notices) -> tuple[float, float] | None:
    """The range of the evidence's rewards, or None where it gives no guarantee."""
    low, high = as_range(given)
    for log in data.logs:
        for ends in (log.evidence.lowest, log.evidence.highest):
            shown = data.sign * ends
            for group in np.flatnonzero(((shown < low) | (shown > high)) & np.isfinite(ends)):
                row = log.row_of("reward", log.sign * ends[group], log.first_rows[group])
                problem = f"{shown[group] + 0:g} is outside the reward range {low:g} to {high:g}."
                raise log.source.error(row, "reward", f"{problem} Widen it.")
    downsampled = data.evidence.is_weighted and not data.chose_contexts
    if data.evidence.has_units or downsampled:
        kind = "unit" if data.evidence.has_units else "weight"
        notices.warn(
            f"--reward-range gives no guarantee with {kind}s, since a {kind} larger than any so "
            "far may be yet to come. The intervals are large-sample ones."
        )
        return None
    return (low, high) if data.sign > 0 else (-high, -low)
