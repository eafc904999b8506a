"""What a plan's samples will buy with `arm_means`, under a normal approximation."""

from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, ratio, row_slices
from cklpe.method.design.adaptive import ArmData
from cklpe.method.estimate.from_totals import centred_arm_means

_MOST_FOR_ALL_PAIRS = 5000


def critical_value(policies: int, delta: float) -> float:
    return max(-NormalDist().inv_cdf(delta / max(policies - 1, 1)), 0.0)


def unit_accuracy(policies: Floats, behavior: Floats, delta: float) -> float:
    """The c for which regret stays below c · noise / √n with probability 1 - δ, whatever the gaps.

    The pick errs by at most the error of its difference to the best policy, so c is the largest
    deviation of a difference times the quantile for N - 1 of them.
    """
    center, scale = policies.mean(axis=0), np.sqrt(ratio(1.0, behavior))
    parts = row_slices(*policies.shape)
    radii = np.concatenate([(((policies[p] - center) * scale) ** 2).sum(axis=1) for p in parts])
    if len(policies) > _MOST_FOR_ALL_PAIRS:
        diameter = np.sqrt(np.sort(radii)[-2:]).sum()
    else:
        points = (policies - center) * scale
        diameter = np.sqrt(max((radii + radii[:, None] - 2 * points @ points.T).max(), 0.0))
    return float(critical_value(len(policies), delta) * diameter)


def accuracy_after_batch(
    policies: Floats, data: ArmData, planned: Floats, noise_sd: float, delta: float
) -> float:
    """The regret bound once `planned` samples per arm are added, if the estimates stay put."""
    values = policies @ centred_arm_means(data.counts, data.sums)[1]
    counts = np.maximum(data.counts + planned, 1.0)
    deviations = noise_sd * np.sqrt((policies - policies[values.argmax()]) ** 2 @ (1 / counts))
    return float((values - values.max() + critical_value(len(policies), delta) * deviations).max())
