"""Clustering methods: each maps (policies (N, K), cluster count, seed) to labels (N,).

scikit-learn and kmedoids are imported on use: they take over a second, and one cluster needs
neither.
"""

from collections.abc import Callable

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, row_slices
from cklpe.method.design.kmeans import kmeans, seeding_trials
from cklpe.method.theory.divergence import entropy

Clustering = Callable[[Floats, int, int], Ints]

# A start can miss a small group. Time grows with the starts, and M·σ_c² keeps falling: it is 654,
# 475 and 417 at 1, 5 and 10 (benchmarks/constants.py).
STARTS = 5
_SAMPLE_SIZE = 2000  # a limit on memory and time: a table of distances holds its square
# A limit on time. Insensitive: half or double moves M·σ_c² by 0.2% at most
# (benchmarks/constants.py).
_LLOYD_STEPS = 30
# A floor that keeps distances finite; it changes no policy. On policies with zeros it matters: 1e-6
# moves M·σ_c² by 6% at most, but 1e-24 cuts it to a third (benchmarks/constants.py).
_SMALLEST_PROBABILITY = 1e-12
_MOST_ENTRIES_IN_DOUBLE = 30_000_000  # a limit on memory


def hellinger_kmeans(policies: Floats, clusters: int, seed: int, *, starts: int = STARTS) -> Ints:
    """The paper's Algorithm 3: k-means on √π, which minimises Σ ‖√π - its center‖²."""
    # Single precision halves the memory, but slows scikit-learn's seeding. Centred roots let it
    # tell near-identical policies apart.
    precision = np.float32 if policies.size > _MOST_ENTRIES_IN_DOUBLE else np.float64
    origin = np.sqrt(policies.mean(axis=0))
    roots = np.empty(policies.shape, dtype=precision)
    for part in row_slices(*policies.shape):
        roots[part] = np.sqrt(policies[part]) - origin
    return kmeans(roots, clusters, seed, starts=starts, steps=_LLOYD_STEPS)


def kl_medoids(policies: Floats, clusters: int, seed: int, *, starts: int = STARTS) -> Ints:
    """Minimise Σ KL(policy ‖ its medoid) with FasterPAM, on a sample where N is large."""
    import kmedoids

    rng = np.random.default_rng(seed)
    sample, weights = _weighted_sample(rng, policies, clusters)
    costs = np.maximum(_cross_entropy(sample, sample) - entropy(sample)[:, None], 0.0)
    np.fill_diagonal(costs, 0.0)
    costs *= weights[:, None]
    fits = [
        kmedoids.fasterpam(costs, rng.choice(len(sample), clusters, replace=False), n_cpu=1)
        for _ in range(starts)
    ]
    best = min(fits, key=lambda fit: fit.loss)
    return _nearest(policies, sample[best.medoids])


def kl_kmeans(policies: Floats, clusters: int, seed: int, *, starts: int = STARTS) -> Ints:
    """Minimise Σ KL(policy ‖ its barycenter) by Lloyd's steps, on a sample where N is large."""
    rng = np.random.default_rng(seed)
    sample, weights = _weighted_sample(rng, policies, clusters)
    fits = [
        _lloyd(sample, weights, _kl_seeding(rng, sample, weights, clusters)) for _ in range(starts)
    ]
    best = min(fits, key=lambda centers: weights @ _cross_entropy(sample, centers).min(axis=1))
    return _nearest(policies, best)


CLUSTERINGS: dict[str, Callable[..., Ints]] = {
    method.__name__: method for method in (hellinger_kmeans, kl_medoids, kl_kmeans)
}


def sample_size(policies: int, clusters: int) -> int:
    """How many of N `policies` the KL methods fit on: enough to leave a choice of centers."""
    return min(policies, max(_SAMPLE_SIZE, 2 * clusters))


def _cross_entropy(policies: Floats, centers: Floats) -> Floats:
    """(N, M) values of -Σ π·log c, which is KL(π ‖ c) + H(π), for (M, K) `centers` c."""
    return policies @ -np.log(np.maximum(centers, _SMALLEST_PROBABILITY)).T


def _nearest(policies: Floats, centers: Floats) -> Ints:
    """(N,) indices of the center with the least KL(policy ‖ center)."""
    parts = row_slices(len(policies), len(centers))
    return np.concatenate([_cross_entropy(policies[p], centers).argmin(axis=1) for p in parts])


def _weighted_sample(
    rng: np.random.Generator, policies: Floats, clusters: int
) -> tuple[Floats, Floats]:
    """(S, K) policies that stand for all N, with (S,) weights of about 1 / chance of inclusion.

    Half of the chance is uniform. The other half is in proportion to KL(policy ‖ barycenter),
    since outliers decide σ.
    """
    count = len(policies)
    size = sample_size(count, clusters)
    if size == count:
        return policies, np.ones(count)
    center = policies.mean(axis=0, keepdims=True)
    distance = np.maximum(_cross_entropy(policies, center)[:, 0] - entropy(policies), 0.0)
    chance = 1 / count + ratio(distance, distance.sum())
    chance /= chance.sum()
    picked = rng.choice(count, size, replace=False, p=chance)
    return policies[picked], 1 / np.minimum(size * chance[picked], 1.0)


def _kl_seeding(
    rng: np.random.Generator, policies: Floats, weights: Floats, clusters: int
) -> Floats:
    """Up to M starting centers, by greedy k-means++ under KL.

    Candidates for each next center are drawn in proportion to weight · KL(policy ‖ nearest center),
    and the one that lowers the sum of those the most is kept.
    """
    entropies = entropy(policies)[:, None]
    picked = [rng.integers(len(policies))]
    cost = np.maximum(_cross_entropy(policies, policies[picked]) - entropies, 0.0)
    while len(picked) < clusters:
        mass = weights * cost[:, 0]
        if mass.sum() == 0:  # every policy equals a center
            break
        trials = rng.choice(len(policies), seeding_trials(clusters), p=mass / mass.sum())
        costs = np.clip(_cross_entropy(policies, policies[trials]) - entropies, 0.0, cost)
        best = (weights @ costs).argmin()
        picked.append(trials[best])
        cost = costs[:, [best]]
    return policies[picked]


def _lloyd(policies: Floats, weights: Floats, centers: Floats) -> Floats:
    """Move each center to the weighted mean of its policies until none moves. Drop empty ones."""
    from scipy.sparse import csr_array

    for _ in range(_LLOYD_STEPS):
        _, labels = np.unique(_nearest(policies, centers), return_inverse=True)
        membership = csr_array((weights, (labels, np.arange(len(labels)))))
        mass = membership @ policies
        previous = centers
        centers = mass / mass.sum(axis=1, keepdims=True)
        if np.array_equal(previous, centers):
            break
    return centers
