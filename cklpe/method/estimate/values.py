"""Each policy's value under an estimator, from the sums of its scores."""

import numpy as np

from cklpe.method.arrays import Floats, ratio
from cklpe.method.estimate.estimators import Model, Transform
from cklpe.method.estimate.scores import Scores
from cklpe.method.estimate.weight_transforms import (
    WEIGHT_TRANSFORMS,
    best_correction,
    correction_sums,
    smoothed_terms,
)


def is_normalised(scores: Scores) -> bool:
    """Whether `centers` divide by the mean weight. Those of `ips` do, which steadies them."""
    return scores.estimator.normalised or scores.estimator.model is Model.ZERO


def centers(scores: Scores) -> Floats:
    """(N,): what intervals are built around. A biased estimator takes its unbiased counterpart."""
    if scores.estimator.model is Model.PAIR_MEANS:  # a pair without samples gets the baseline
        return scores.baseline + scores.baseline_correction
    if is_normalised(scores):
        return scores.model_term + ratio(scores.correction, scores.mean_weight)
    return scores.model_term + scores.correction


def values(scores: Scores, threshold: float | None = None) -> Floats:
    """(N,). `threshold` is that of a weight transform; by default it is chosen for each policy."""
    estimator = scores.estimator
    if estimator.transform is Transform.DROP:
        return scores.model_term
    if estimator.transform is Transform.SMOOTH:
        return _smoothed(scores)
    if estimator.has_threshold:
        return scores.model_term + _thresholded_correction(scores, threshold)
    if estimator.model is Model.ZERO:
        return scores.baseline * scores.mean_weight + scores.baseline_correction
    return centers(scores)


def _sample_weights(scores: Scores) -> Floats:
    """(G,): w · v of cells whose samples all have the same."""
    return ratio(scores.cells.weighted.mass, scores.cells.count)


def _smoothed(scores: Scores) -> Floats:
    """Smoothing needs rewards of 0 or more, so negated costs are taken above the lowest."""
    cells = scores.cells
    floor = min(float(cells.lowest.min()), 0.0)
    weights = _sample_weights(scores)
    total = np.zeros(scores.count)
    for block in scores:
        part = block.cells
        rewards = cells.plain.mean[part] - floor
        terms = smoothed_terms(block.probabilities * weights[part], rewards, scores.size)
        total += terms @ cells.count[part]
    return floor + total / scores.size


def _thresholded_correction(scores: Scores, threshold: float | None) -> Floats:
    """(N,): the mean of transform(weight) · (reward − q)."""
    transform, candidates = WEIGHT_TRANSFORMS[scores.estimator.transform]
    thresholds = candidates if threshold is None else np.array([threshold])
    cells = scores.cells
    weights = _sample_weights(scores)
    residuals = cells.plain.mean - scores.predictions
    sums = np.zeros((2, len(thresholds), scores.count))
    for block in scores:
        part = block.cells
        totals = cells.count[part] * residuals[part]
        sums += correction_sums(
            transform,
            thresholds,
            block.probabilities * weights[part],
            totals,
            totals * residuals[part],
        )
    return best_correction(sums) / scores.size
