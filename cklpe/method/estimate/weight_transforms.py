"""The estimators that correct a reward model q with importance weights w = policy / propensity.

Each value is the model's own, the mean of Σ_a policy · q, plus a correction from the samples.
"""

from collections.abc import Callable

import numpy as np

from cklpe.method.arrays import Floats

MODEL_ESTIMATORS = ("dm", "dr", "sndr", "switch_dr", "shrunk_dr")
CONTEXT_ESTIMATORS = (*MODEL_ESTIMATORS, "smoothed")


def switched(weights: Floats, threshold: Floats | float) -> Floats:
    """0 above τ (Wang, Agarwal and Dudík, 2017)."""
    return weights * (weights <= threshold)


def shrunk(weights: Floats, threshold: Floats | float) -> Floats:
    """λw / (w² + λ) (Su, Dimakopoulou, Krishnamurthy and Dudík, 2020). At λ = ∞ it is w."""
    return weights / (1 + weights**2 / threshold)


Tamer = Callable[[Floats, Floats | float], Floats]

# Dropping one sample adds exactly the squared bias that it takes off the variance. Keep it.
_TIE_BREAK = 1 + 1e-6
_STEPS = np.append(2.0 ** np.arange(0, 13), np.inf)
# The function of the weights, and the thresholds that it tries.
TAMERS: dict[str, tuple[Tamer, Floats]] = {
    "switch_dr": (switched, _STEPS),
    "shrunk_dr": (shrunk, _STEPS**2),
}


def tamed_sums(
    tame: Tamer, thresholds: Floats, weights: Floats, residuals: Floats, squares: Floats
) -> Floats:
    """(2, T, N) sums over G groups with (N, G) weights, Σ(r - q) and Σ(r - q)². They add up.

    They are the correction and its scatter.
    """
    sums = np.empty((2, len(thresholds), len(weights)))
    for place, threshold in enumerate(thresholds):
        tamed = tame(weights, threshold)
        sums[:, place] = tamed @ residuals, tamed**2 @ squares
    return sums


def best_tamed(sums: Floats) -> Floats:
    """Each policy's summed correction at the threshold with the least estimated squared error.

    The bias is the distance to the last threshold, which tames nothing (Su et al.'s direct
    estimate). Its own noise is left in, so a threshold is used only if it clearly helps.
    """
    corrections, scatter = sums
    chosen = (_TIE_BREAK * (corrections - corrections[-1]) ** 2 + scatter).argmin(axis=0)
    return corrections[chosen, np.arange(len(chosen))]


def smoothed_terms(weights: Floats, rewards: Floats, samples: float) -> Floats:
    """log(1 + λ·w·r) / λ with λ = 1/√n, for r ≥ 0 (Sakhi, Aouali, Alquier and Chopin, 2024)."""
    return np.log1p(weights * (rewards / np.sqrt(samples))) * np.sqrt(samples)
