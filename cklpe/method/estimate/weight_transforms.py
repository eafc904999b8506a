"""Transforms that trade bias for variance in the importance weights w = policy / propensity.

With a reward model q, a doubly robust estimate is the model's own value, the mean of
Σ_a policy · q, plus a correction: the mean of w · (r - q). Switching and shrinkage transform the
w in that correction. Logarithmic smoothing needs no model.
"""

from collections.abc import Callable

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.estimate.estimators import Transform

# Maps weights and a threshold to weights. At an infinite threshold it changes nothing.
WeightTransform = Callable[[Floats, Floats | float], Floats]

# Switching off one sample adds exactly as much estimated squared bias as it removes variance.
# Any factor just above 1 settles that tie in favour of the sample, and not by rounding.
_TIE_BREAK = 1 + 1e-6
# Switching has 45% of the squared error of plain weights, and shrinkage 37%. With half as many
# points they have 51% and 36%; with twice as many, for twice the time, 43% and 34%
# (benchmarks/constants.py).
_THRESHOLDS = np.append(2.0 ** np.arange(0, 13), np.inf)


def switched(weights: Floats, threshold: Floats | float) -> Floats:
    """Switching: w up to the threshold τ, and 0 above it (Wang, Agarwal and Dudík, 2017)."""
    return weights * (weights <= threshold)


def shrunk(weights: Floats, threshold: Floats | float) -> Floats:
    """Shrinkage: λw / (w² + λ) (Su, Dimakopoulou, Krishnamurthy and Dudík, 2020)."""
    return weights / (1 + weights**2 / threshold)


# Each transform, and the thresholds that it tries. Shrinkage peaks at w = √λ, so λ = τ²
# acts on the same weights as τ.
WEIGHT_TRANSFORMS: dict[Transform, tuple[WeightTransform, Floats]] = {
    Transform.SWITCH: (switched, _THRESHOLDS),
    Transform.SHRINK: (shrunk, _THRESHOLDS**2),
}


def correction_sums(
    transform: WeightTransform,
    thresholds: Floats,
    weights: Floats,
    residuals: Floats,
    squares: Floats,
) -> Floats:
    """Σ ŵ·(r - q) and Σ ŵ²·(r - q)² for each threshold and policy, with transformed weights ŵ.

    Args:
        transform: `switched` or `shrunk`.
        thresholds: (T,).
        weights: (N, G), for G groups of samples that share their weights.
        residuals: (G,) sums of r - q.
        squares: (G,) sums of (r - q)².

    Returns:
        (2, T, N): the two sums. Those of separate samples add up.
    """
    sums = np.empty((2, len(thresholds), len(weights)))
    for place, threshold in enumerate(thresholds):
        transformed = transform(weights, threshold)
        sums[0, place] = transformed @ residuals
        sums[1, place] = transformed**2 @ squares
    return sums


def best_correction(sums: Floats) -> Floats:
    """(N,) summed corrections, each at the threshold with the least estimated bias² + variance.

    `sums` is (2, T, N), from `correction_sums` with ∞ as the last threshold. The bias is the
    distance to the correction there (Su et al.'s direct estimate). The noise of that distance is
    not taken off, so a finite threshold is chosen only if it clearly helps.
    """
    corrections, variances = sums
    biases = corrections - corrections[-1]
    chosen = (_TIE_BREAK * biases**2 + variances).argmin(axis=0)
    return corrections[chosen, np.arange(len(chosen))]


def smoothed_terms(weights: Floats, rewards: Floats, samples: float) -> Floats:
    """Logarithmic smoothing: log(1 + λ·w·r) / λ with λ = 1 / √n, for n `samples` and r ≥ 0.

    The (N, G) weights and (G,) rewards give (N, G) terms, whose mean over the samples is the
    pessimistic estimate of Sakhi, Aouali, Alquier and Chopin (2024).
    """
    return np.log1p(weights * (rewards / np.sqrt(samples))) * np.sqrt(samples)
