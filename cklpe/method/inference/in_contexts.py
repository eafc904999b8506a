"""Estimates for policies that depend on the context, from a log row by row."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.estimate.reward_model import RewardModel
from cklpe.method.estimate.weight_transforms import TAMERS, best_tamed, smoothed_terms, tamed_sums
from cklpe.method.inference.anytime import anytime_bounds
from cklpe.method.inference.finite_sample import Distances, FiniteSample, importance_bounds
from cklpe.method.inference.groups import Diagnostics
from cklpe.method.inference.looking import Looking, large_sample_bounds
from cklpe.method.inference.predictors import Constant, CrossFitted, Features, Given, Regression
from cklpe.method.inference.ranking import Bounds, Estimates
from cklpe.method.inference.reach import unseen_mass
from cklpe.method.inference.samples import Samples
from cklpe.method.inference.score_errors import ScoreErrors
from cklpe.method.inference.scores import LoggedPolicies, Scores
from cklpe.method.inference.strata import Strata, merged_rows, scheduled_folds, single_rows
from cklpe.method.policies import PolicyTable

_WITHOUT_MODEL = ("ips", "snips", "pooled", "smoothed")


@dataclass(frozen=True)
class ContextLog:
    """`rows.group` is the arm."""

    policies: PolicyTable | LoggedPolicies
    rows: Samples
    context_count: int
    shares: Floats | None = None  # None: those of the traffic that the rows are a sample of
    # Per context, a further weight that brings the rows to `shares`; 0 for one that they miss.
    context_weights: Floats | None = None
    # Whether the rows' weights come from choosing contexts, and so are known to average 1.
    chosen_contexts: bool = False
    reachable: Ints | None = None  # context · K + arm, sorted, of all that the plans can play
    maybe_adaptive: bool = False  # whether the weights pool batches that earlier rewards steered
    features: Features = Features()  # noqa: RUF009
    model: Any = None  # `Given` predictions, a scikit-learn estimator, or None for the default


def score(log: ContextLog, estimator: str) -> Scores:
    table = None if isinstance(log.policies, LoggedPolicies) else log.policies
    by_row = log.features.of_rows is not None or (
        log.model is not None and getattr(log.model, "by_row", True)
    )
    if table is None or by_row or log.chosen_contexts or estimator in (*TAMERS, "smoothed"):
        # Unless the model's part is exact, only whole contexts keep a schedule's folds apart.
        inexact = log.shares is None or by_row
        strata = single_rows(log.rows, folds_by_context=log.chosen_contexts and inexact)
    else:
        strata = merged_rows(log.rows, log.context_count, table.shape[2])
    cells = strata.cells(weighted=not log.chosen_contexts)
    size = float(cells.counts.sum())
    if (
        log.chosen_contexts
        and log.shares is not None
        and table
        and not by_row
        and strata.units is None
    ):
        quotas = size * log.shares[strata.contexts] / (strata.weights * strata.largest_inverses)
        pairs = strata.contexts * table.shape[2] + strata.arms
        strata = replace(strata, folds=scheduled_folds(strata.folds, pairs, quotas))
    if log.context_weights is not None:
        strata = replace(strata, weights=strata.weights * log.context_weights[strata.contexts])
    scores = partial(
        Scores, log.policies, strata, size=size, shares=log.shares, scheduled=log.chosen_contexts
    )
    if estimator in _WITHOUT_MODEL:
        mean = _mean_reward(strata)
        return scores(Constant(mean), constant=mean)
    if isinstance(log.model, Given):
        return scores(log.model)
    kind = RewardModel if log.model is None else partial(Regression, log.model)
    fit = partial(kind, table, contexts=log.context_count)
    return scores(CrossFitted(fit, cells, strata.folds, strata.places, log.features))


def _mean_reward(strata: Strata) -> float:
    traffic = strata.counts * strata.weights
    return float(strata.means[0] + ratio(traffic @ (strata.means - strata.means[0]), traffic.sum()))


def score_errors(log: ContextLog, scores: Scores, estimator: str) -> ScoreErrors:
    """The biased estimators take the interval of their unbiased counterpart."""
    rewards, normalised = log.rows.reward, estimator in (*_WITHOUT_MODEL, "sndr")
    return ScoreErrors(scores, float(rewards.min()), float(rewards.max()), normalised=normalised)


def estimate_in_contexts(
    log: ContextLog,
    scores: Scores,
    estimator: str,
    looking: Looking,
    *,
    threshold: float | None = None,
) -> Estimates:
    blind = None if log.context_weights is None else 1.0 * (log.context_weights == 0)
    unseen = unseen_mass(scores, blind, log.reachable)
    diagnostics = Diagnostics(scores.effective_samples, scores.largest_weight, unseen)
    bounds: Bounds
    if (limits := looking.reward_range) is None:
        parts, samples = [score_errors(log, scores, estimator)], float(scores.strata.counts.sum())
        bounds = large_sample_bounds(
            parts, diagnostics, looking, samples, adaptive=log.maybe_adaptive
        )
    else:
        weighted = anytime_bounds if looking.anytime else importance_bounds
        bounds = FiniteSample(scores.count, partial(weighted, _distances(scores, *limits), *limits))
    return Estimates(_values(scores, estimator, threshold), diagnostics, bounds)


def _values(scores: Scores, estimator: str, threshold: float | None) -> Floats:
    direct, correction, size = scores.direct, scores.correction, scores.size
    if estimator in ("dm", "dr"):
        return direct + correction * (estimator == "dr")
    if estimator in ("sndr", "snips"):
        return direct + ratio(correction, scores.mean_weight)
    if estimator in ("ips", "pooled"):
        return direct * scores.mean_weight + correction
    if estimator == "arm_means":  # the propensities are each context's own shares of the arms
        mean = _mean_reward(scores.strata)
        return (
            mean
            + np.sum(
                [b.policies @ (b.inverses * (b.strata.weighted_means - mean)) for b in scores],
                axis=0,
            )
            / size
        )
    floor, sums = min(float(scores.strata.means.min()), 0.0), []
    for block in scores:
        strata = block.strata
        weights = block.policies * (strata.largest_inverses * strata.weights)
        if estimator == "smoothed":
            sums.append(smoothed_terms(weights, strata.means - floor, size) @ strata.counts)
            continue
        tame, thresholds = TAMERS[estimator]
        thresholds = thresholds if threshold is None else np.array([threshold])
        residuals = strata.means - block.predictions
        sums.append(
            tamed_sums(
                tame, thresholds, weights, strata.counts * residuals, strata.counts * residuals**2
            )
        )
    total = np.sum(sums, axis=0)
    return floor + total / size if estimator == "smoothed" else direct + best_tamed(total) / size


def _distances(scores: Scores, low: float, high: float) -> Distances:
    sums = np.zeros((2, 2, scores.count))
    for block in scores:
        for side, end in zip(sums, (low, high), strict=True):
            side[0] += (
                block.policies
                @ (block.inverses * np.abs(block.strata.weighted_means - end))
                / (high - low)
            )
            side[1] += block.policies**2 @ block.squared_errors(end) / (high - low) ** 2
    return Distances(sums[0], sums[1], scores.size)
