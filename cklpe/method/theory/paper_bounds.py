"""The paper's results as formulas. docs/theory.md says where each applies."""

import math

import numpy as np

from cklpe.method.arrays import Floats, ratio


def sigma_bound_count(policies: int) -> float:
    """σ_KL ≤ N."""
    return float(policies)


def sigma_bound_eta(policies: int, eta: Floats, barycenter: Floats) -> Floats:
    """Bound on σ_KL when no policy is further than η from the (..., K) barycenter.

    Arms that no policy plays carry no weight, so the smallest probability is taken without them.
    """
    smallest = np.where(barycenter > 0, barycenter, 1.0).min(axis=-1)
    root = np.minimum(np.sqrt(2 * eta) / np.sqrt(smallest), policies)
    return np.minimum(sigma_bound_count(policies), (1 + root) ** 2)


def sigma_bound_safe(policies: int, arms: int, eta: Floats, share: Floats) -> Floats:
    """Bound on the safe policy's largest weight at uniform share λ (0 only where η is 0)."""
    root = np.sqrt(ratio(2 * eta * arms, share))
    return np.minimum(policies / (1 - share), (1 / np.sqrt(1 - share) + root) ** 2)


def sigma_bound_safe_sqrt_eta(policies: int, arms: int, eta: Floats) -> Floats:
    """The same at λ = √η, for η < 1."""
    return sigma_bound_safe(policies, arms, eta, np.sqrt(eta))


def _hoeffding_size(
    sum_sigma_sq: float, events: int, r_star: float, epsilon: float, delta: float
) -> float:
    scale = r_star / epsilon
    return 2 * scale * scale * sum_sigma_sq * math.log(events / delta)


def n_unclustered(
    *, policies: int, sigma: float, r_star: float, epsilon: float, delta: float
) -> float:
    """Samples from one barycenter after which P(regret ≥ ε) ≤ δ."""
    return _hoeffding_size(sigma * sigma, policies, r_star, epsilon, delta)


def n_best_cluster(
    *,
    policies: int,
    clusters: int,
    best_cluster_size: int,
    sigma: float,
    r_star: float,
    epsilon: float,
    delta: float,
) -> float:
    """Samples after which the pick lies in the best policy's cluster. Needs ε ≤ Δ and M ≥ 2."""
    events = (clusters - 2) * (best_cluster_size + 1) + policies + clusters
    return _hoeffding_size(clusters * sigma * sigma, events, r_star, epsilon, delta)


def n_clustered(
    *,
    policies: int,
    clusters: int,
    best_cluster_size: int,
    sigma: float,
    r_star: float,
    epsilon: float,
    delta: float,
) -> float:
    """The clustered theorem: samples after which P(regret ≥ ε) ≤ δ. Needs ε ≤ Δ."""
    events = 2 + policies + clusters + (clusters - 1) * (best_cluster_size + 1)
    return _hoeffding_size(clusters * sigma * sigma, events, r_star, epsilon, delta)


def n_gap_free(
    *, policies: int, sum_sigma_sq: float, r_star: float, epsilon: float, delta: float
) -> float:
    """A union bound that needs no gap. `sum_sigma_sq` is M·σ_c², or Σσ_j² if n_j ∝ σ_j²."""
    return _hoeffding_size(sum_sigma_sq, policies, r_star, epsilon, delta)


def expected_regret_bound(
    *,
    budget: int,
    policies: int,
    clusters: int,
    best_cluster_size: int,
    largest_gap: float,
    sigma: float,
    r_star: float,
) -> float:
    """The problem-independent corollary; `largest_gap` is Δ_max between the clusters' best."""
    root = math.sqrt(budget)
    far_clusters = largest_gap / root * (1 + clusters * (best_cluster_size + 2) / policies)
    near_clusters = clusters**1.5 * r_star * sigma * math.sqrt(2 * math.log(policies * root)) / root
    return far_clusters + near_clusters


def clustering_helps(*, clusters: int, sigma_c: float, sigma_kl: float) -> bool:
    """The paper's test M·σ_c² < σ_KL², which rounding must not decide at M = 1."""
    return math.sqrt(clusters) * sigma_c < sigma_kl * (1 - 1e-12)


def failure_lower_bound(*, policies: int, budget: int) -> float:
    """Least P(regret > ε) on the paper's two-arm construction, with σ_N = N/2."""
    return math.exp(-2 * budget / policies**2) / math.sqrt(2 * budget)


def failure_exact(*, policies: int, budget: int) -> float:
    """The exact failure probability on that construction, for ε up to its gap.

    The N - 1 equal rivals win when more than N / (N + 2) of the samples fall on the second arm.
    At exactly that share all N policies tie.
    """
    from scipy.special import betainc

    second_arm = 1 - 2 * (policies - 1) / policies**2
    threshold, remainder = divmod(budget * policies, policies + 2)

    def at_least(count: int) -> float:
        return float(betainc(count, budget - count + 1, second_arm))

    above = at_least(threshold + 1)
    tie = 0.0 if remainder else at_least(threshold) - above
    return above + tie * (policies - 1) / policies
