"""The paper's results as formulas. docs/theory.md defines the symbols and says where each applies.

Here `policies`, `arms` and `clusters` are the numbers N, K and M.
"""

import math

import numpy as np

from cklpe.method.arrays import Floats, ratio


def sigma_bound_count(policies: int) -> float:
    """σ_KL ≤ N, as the barycenter holds 1 / N of each policy."""
    return float(policies)


def sigma_bound_eta(policies: int, eta: Floats, barycenter: Floats) -> Floats:
    """σ_KL ≤ min(N, (1 + √(2η / min_a b(a)))²), for (...) radii η and (..., K) barycenters b.

    Arms that no policy plays carry no weight, so the smallest probability is taken without them.
    """
    smallest = np.where(barycenter > 0, barycenter, 1.0).min(axis=-1)
    root = np.minimum(np.sqrt(2 * eta) / np.sqrt(smallest), policies)  # its square stays finite
    return np.minimum(sigma_bound_count(policies), (1 + root) ** 2)


def sigma_bound_safe(policies: int, arms: int, eta: Floats, share: Floats) -> Floats:
    """σ ≤ min(N / (1 - λ), (1 / √(1 - λ) + √(2ηK / λ))²) for the safe policy, elementwise.

    Its uniform `share` λ may be 0 only where η is 0.
    """
    root = np.sqrt(ratio(2 * eta * arms, share))
    return np.minimum(policies / (1 - share), (1 / np.sqrt(1 - share) + root) ** 2)


def sigma_bound_safe_sqrt_eta(policies: int, arms: int, eta: Floats) -> Floats:
    """`sigma_bound_safe` at λ = √η, for η < 1."""
    return sigma_bound_safe(policies, arms, eta, np.sqrt(eta))


def _hoeffding_size(
    sum_sigma_sq: float, events: int, r_star: float, epsilon: float, delta: float
) -> float:
    """2·(R_* / ε)²·Σσ²·log(events / δ): Hoeffding's bound, with a union over the `events`."""
    scale = r_star / epsilon
    return 2 * scale * scale * sum_sigma_sq * math.log(events / delta)


def n_unclustered(
    *, policies: int, sigma: float, r_star: float, epsilon: float, delta: float
) -> float:
    """The samples from one barycenter after which P(regret ≥ ε) ≤ δ.

    It is 2·(R_* / ε)²·σ²·log(N / δ), for importance sampling.

    Args:
        policies: N, the number of policies.
        sigma: σ, the largest importance weight.
        r_star: R_*, the scale of the rewards. For bounded rewards, it is the width of the smallest
            interval that holds them and 0.
        epsilon: ε, the regret that counts as a failure.
        delta: δ, the probability of failure that is allowed.

    Example:
        >>> from cklpe import blocks
        >>> round(blocks.n_unclustered(policies=5, sigma=2, r_star=1, epsilon=0.1, delta=0.05))
        3684
    """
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
    """The samples after which the pick lies in the best policy's cluster, with probability 1 - δ.

    It is 2·(R_* / ε)²·M·σ_c²·log((N + M + (M - 2)(N_1 + 1)) / δ), and needs ε ≤ Δ and M ≥ 2.
    """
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
    """The samples, split equally among M barycenters, after which P(regret ≥ ε) ≤ δ.

    It is 2·(R_* / ε)²·M·σ_c²·log((2 + N + M + (M - 1)(N_1 + 1)) / δ). It holds only if every policy
    outside the best policy's cluster has a regret of ε or more; `n_gap_free` needs no such gap.

    Args:
        policies: N, the number of policies.
        clusters: M, the number of clusters.
        best_cluster_size: N_1, the number of policies in the best policy's cluster.
        sigma: σ_c, the largest importance weight in any cluster.
        r_star: R_*, the scale of the rewards. For bounded rewards, it is the width of the smallest
            interval that holds them and 0.
        epsilon: ε, the regret that counts as a failure.
        delta: δ, the probability of failure that is allowed.

    Example:
        >>> from cklpe import blocks
        >>> samples = blocks.n_clustered(
        ...     policies=100, clusters=4, best_cluster_size=25, sigma=2,
        ...     r_star=1, epsilon=0.1, delta=0.05,
        ... )
        >>> round(samples)
        26274
    """
    events = 2 + policies + clusters + (clusters - 1) * (best_cluster_size + 1)
    return _hoeffding_size(clusters * sigma * sigma, events, r_star, epsilon, delta)


def n_gap_free(
    *, policies: int, sum_sigma_sq: float, r_star: float, epsilon: float, delta: float
) -> float:
    """The samples after which P(regret ≥ ε) ≤ δ, whatever the gaps between the clusters.

    It is 2·(R_* / ε)²·`sum_sigma_sq`·log(N / δ), by a union bound over the policies.

    Args:
        policies: N, the number of policies.
        sum_sigma_sq: M·σ_c² if the M clusters get equal samples, or Σσ_j² if they get them in
            proportion to σ_j². σ_j is the largest importance weight in cluster j, and σ_c in any.
        r_star: R_*, the scale of the rewards. For bounded rewards, it is the width of the smallest
            interval that holds them and 0.
        epsilon: ε, the regret that counts as a failure.
        delta: δ, the probability of failure that is allowed.

    Example:
        >>> from cklpe import blocks
        >>> samples = blocks.n_gap_free(
        ...     policies=100, sum_sigma_sq=16, r_star=1, epsilon=0.1, delta=0.05
        ... )
        >>> round(samples)
        24323
    """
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
    """The paper's problem-independent bound on the expected regret after n samples.

    It is Δ_max·(1 + M(N_1 + 2) / N) / √n + M^1.5·R_*·σ_c·√(2·log(N√n) / n). It charges each cluster
    the regret of its best policy, so it leaves out mistakes within a cluster.

    Args:
        budget: n, the number of samples.
        policies: N, the number of policies.
        clusters: M, the number of clusters.
        best_cluster_size: N_1, the number of policies in the best policy's cluster.
        largest_gap: Δ_max, the largest regret of any cluster's best policy.
        sigma: σ_c, the largest importance weight in any cluster.
        r_star: R_*, the scale of the rewards. For bounded rewards, it is the width of the smallest
            interval that holds them and 0.

    Example:
        >>> from cklpe import blocks
        >>> regret = blocks.expected_regret_bound(
        ...     budget=1_000_000, policies=100, clusters=4, best_cluster_size=25,
        ...     largest_gap=0.5, sigma=2, r_star=1,
        ... )
        >>> round(regret, 3)
        0.078
    """
    root = math.sqrt(budget)
    far_clusters = largest_gap / root * (1 + clusters * (best_cluster_size + 2) / policies)
    near_clusters = clusters**1.5 * r_star * sigma * math.sqrt(2 * math.log(policies * root)) / root
    return far_clusters + near_clusters


def clustering_helps(*, clusters: int, sigma_c: float, sigma_kl: float) -> bool:
    """The paper's test M·σ_c² < σ_KL². A margin keeps rounding from deciding it at M = 1."""
    return math.sqrt(clusters) * sigma_c < sigma_kl * (1 - 1e-12)


def failure_lower_bound(*, policies: int, budget: int) -> float:
    """P(regret > ε) ≥ exp(-2n / N²) / √(2n) on the paper's two-arm construction, at `budget` n."""
    return math.exp(-2 * budget / policies**2) / math.sqrt(2 * budget)


def failure_exact(*, policies: int, budget: int) -> float:
    """The exact failure probability on that construction, for ε up to its gap.

    The N - 1 equal rivals win when more than N / (N + 2) of the samples fall on the second arm.
    At exactly that share all N policies tie.
    """
    from scipy.special import betainc

    second_arm = 1 - 2 * (policies - 1) / policies**2  # its probability under the barycenter
    threshold, remainder = divmod(budget * policies, policies + 2)

    def at_least(count: int) -> float:
        """The binomial probability of `count` or more samples on the second arm."""
        return float(betainc(count, budget - count + 1, second_arm))

    above = at_least(threshold + 1)
    tie = 0.0 if remainder else at_least(threshold) - above
    return above + tie * (policies - 1) / policies
