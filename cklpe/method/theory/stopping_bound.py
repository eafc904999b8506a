"""The fewest samples in which any method can certify a policy, with Gaussian noise.

After Garivier and Kaufmann (2016), Fiez et al. (2019) and Degenne and Koolen (2019), it is

    log(1 / 2.4δ) · min over L and b of max over j of 2·Σ (π_L - π_j)²·s² / b / (v_L - v_j + ε)²

where v are the values, L is a policy within ε of the best, b is a behavior policy, and the sum is
over the arms, of variances s². The first factor is their lower bound on KL(δ ‖ 1 - δ). The whole is
exact as δ shrinks.
"""

import math

import numpy as np

from cklpe.method.arrays import Floats, ratio

# A limit on time: only so many of the best policies are tried as L. Insensitive: 1, 6, 12 and 24
# give the same bound (benchmarks/constants.py).
_MOST_ANSWERS = 12
_TOLERANCE = 1.003  # the minimum over b is found to within this factor, from below
# A limit on time. Insensitive: half or double gives the same bound (benchmarks/constants.py).
_MOST_STEPS = 2000
_LEAST_WEIGHT = 1e-12  # a weight that underflowed to 0 could never grow again


def least_samples(
    policies: Floats,
    means: Floats,
    variances: Floats,
    epsilon: float,
    delta: float,
    shares: Floats | None = None,
) -> float:
    """The bound above, for (N, K) policies and the arms' (K,) means and variances.

    With the (X,) `shares` of contexts that arrive by themselves, the K arms are the pairs of
    context and arm, context by context. The policies then include the shares, and b keeps them.
    """
    if shares is None:
        shares = np.ones(1)
    values = policies @ (means - means[0])  # centred, so that an offset costs no digits
    answers = np.argsort(-values, kind="stable")[:_MOST_ANSWERS]
    least = math.inf
    for answer in answers[values[answers] > values.max() - epsilon]:
        gaps = values[answer] - values + epsilon
        costs = 2 * (policies - policies[answer]) ** 2 * variances / gaps[:, None] ** 2
        least = min(least, _minimax_cost(costs[costs.any(axis=1)], shares, give_up_at=least))
    return max(math.log(1 / (2.4 * delta)), 0.0) * least


def _minimax_cost(costs: Floats, shares: Floats, *, give_up_at: float) -> float:
    """min over b of max over j of Σ_a costs[j, a] / b(a), from below, for (J, K) `costs`.

    For any weights on the rows, b ∝ √(weights @ costs) within each context minimises the weighted
    mean of the rows' totals. That mean is a lower bound, and the largest total an upper one.
    Multiplicative updates move the weights toward the costly rows until the two meet, or the lower
    bound reaches `give_up_at`.
    """
    if not len(costs):
        return 0.0
    weights = np.full(len(costs), 1 / len(costs))
    lower = 0.0
    for _ in range(_MOST_STEPS):
        roots = np.sqrt(weights @ costs).reshape(len(shares), -1)
        behavior = ratio(roots, roots.sum(axis=1, keepdims=True)) * shares[:, None]
        totals = costs @ ratio(1.0, behavior.ravel())
        lower = max(lower, float(weights @ totals))
        if totals.max() <= _TOLERANCE * lower or lower >= give_up_at:
            break
        weights = np.maximum(weights * totals / (weights @ totals), _LEAST_WEIGHT)
        weights /= weights.sum()
    return lower
