"""What a plan's samples will buy, under a normal approximation."""

from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, ratio, row_slices

_MOST_FOR_ALL_PAIRS = 5000  # policies, whose N² distances then take 200 MB


def critical_value(policies: int, delta: float) -> float:
    """The normal quantile for δ / (N − 1): a union bound over the best policy's rivals."""
    return max(-NormalDist().inv_cdf(delta / max(policies - 1, 1)), 0.0)


def unit_accuracy(policies: Floats, behavior: Floats, delta: float) -> float:
    """The c for which regret stays below c · noise / √n with probability 1 − δ, whatever the gaps.

    The pick errs by at most the error of its difference to the best policy, so for (N, K)
    `policies` and a (K,) `behavior` b,

        c = critical_value · max over i, j of √Σ_a (π_i(a) − π_j(a))² / b(a).
    """
    center = policies.mean(axis=0)
    scale = np.sqrt(ratio(1.0, behavior))
    parts = row_slices(*policies.shape)
    radii = np.concatenate([(((policies[p] - center) * scale) ** 2).sum(axis=1) for p in parts])
    if len(policies) > _MOST_FOR_ALL_PAIRS:  # bounded by the triangle inequality
        diameter = np.sqrt(np.sort(radii)[-2:]).sum()
    else:
        points = (policies - center) * scale
        diameter = np.sqrt(max((radii + radii[:, None] - 2 * points @ points.T).max(), 0.0))
    return float(critical_value(len(policies), delta) * diameter)


def accuracy_with_gaps(values: Floats, deviations: Floats, delta: float) -> float:
    """The regret bound for (N,) estimates whose differences to the leader's have `deviations`."""
    return float((values - values.max() + critical_value(len(values), delta) * deviations).max())
