"""The fewest samples in which any method can certify a policy, with Gaussian noise.

After Garivier and Kaufmann (2016), Fiez et al. (2019) and Degenne and Koolen (2019), it is

    log(1 / 2.4δ) · min over L and b of max over j of 2·Σ (π_L - π_j)²·s² / b / (v_L - v_j + ε)²

where L is a policy within ε of the best, and b a behavior policy. It is exact as δ shrinks.
"""

import math

import numpy as np

from cklpe.method.arrays import Floats, ratio

_MOST_ANSWERS = 12  # the best policies; those further behind have less room and cost more
_STEPS = 2000
_TOLERANCE = 1.003


def least_samples(
    policies: Floats,
    means: Floats,
    variances: Floats,
    epsilon: float,
    delta: float,
    shares: Floats | None = None,
) -> float:
    """For (N, K) policies. With the (X,) `shares` of contexts that arrive by themselves, the K arms
    are X contexts' arms, and the policies include the shares."""
    values = policies @ (means - means[0])
    answers = np.argsort(-values, kind="stable")[:_MOST_ANSWERS]
    least = math.inf
    for answer in answers[values[answers] > values.max() - epsilon]:
        room = values[answer] - values + epsilon
        loads = 2 * (policies - policies[answer]) ** 2 * variances / room[:, None] ** 2
        least = min(least, _hardness(loads[loads.any(axis=1)], shares, least))
    return max(math.log(1 / (2.4 * delta)), 0.0) * least


def _hardness(loads: Floats, shares: Floats | None, enough: float) -> float:
    """min over b of max over rows of loads @ (1 / b), from below. It gives up above `enough`.

    Any weights on the rows give a lower bound, and the b that is best for them an upper one.
    """
    if not len(loads):
        return 0.0
    weights, shares, lower = (
        np.full(len(loads), 1 / len(loads)),
        np.ones(1) if shares is None else shares,
        0.0,
    )
    for _ in range(_STEPS):
        roots = np.sqrt(weights @ loads).reshape(len(shares), -1)
        behavior = ratio(roots, roots.sum(axis=1, keepdims=True)) * shares[:, None]
        costs = loads @ ratio(1.0, behavior.ravel())
        lower = max(lower, float(weights @ costs))
        if costs.max() <= _TOLERANCE * lower or lower >= enough:
            break
        weights = np.maximum(weights * costs / (weights @ costs), 1e-12)
        weights /= weights.sum()
    return lower
