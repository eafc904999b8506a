"""Clustering methods: each maps (policies (N, K), cluster count, seed) to labels (N,).

scikit-learn and kmedoids are imported on use: they take over a second, and one cluster needs
neither.
"""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from cklpe.method.arrays import Floats, Ints, ratio, row_slices
from cklpe.method.theory.divergence import entropy

Clustering = Callable[[Floats, int, int], Ints]

# A single start now and then misses a small group, which multiplies σ_c by ten.
STARTS = 5
_SAMPLE_SIZE = 2000
_LLOYD_STEPS = 30
_MOST_ENTRIES_IN_DOUBLE = 30_000_000
_SMALLEST_PROBABILITY = 1e-12


def hellinger_kmeans(policies: Floats, clusters: int, seed: int, *, starts: int = STARTS) -> Ints:
    """The paper's Algorithm 3: KMeans on the square roots of the policies."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    # Single precision halves the memory, but slows scikit-learn's seeding. Centred roots let it
    # tell near-identical policies apart.
    precision = np.float32 if policies.size > _MOST_ENTRIES_IN_DOUBLE else np.float64
    origin = np.sqrt(policies.mean(axis=0))
    roots = np.empty(policies.shape, dtype=precision)
    for part in row_slices(*policies.shape):
        roots[part] = np.sqrt(policies[part]) - origin
    tabled = len(policies) <= min(_SAMPLE_SIZE, 30 * clusters) and precision is np.float64
    seeding = _TabledSeeding() if tabled else "k-means++"
    model = KMeans(
        clusters,
        init=seeding,
        n_init=starts,
        max_iter=_LLOYD_STEPS,
        random_state=seed,
        copy_x=False,
    )
    # Threads would add in a varying order, and results must depend on the seed alone.
    with warnings.catch_warnings(), _thread_pools().limit(limits=1):
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct policies than clusters
        return model.fit_predict(roots).astype(np.int64)


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding the pools is slow, so it is done once, after scikit-learn has loaded its own."""
    return ThreadpoolController()


class _TabledSeeding:
    """Greedy k-means++ on a table of distances that all starts share. It picks as KMeans does."""

    _table: Floats | None = None

    def __call__(
        self, points: Floats, clusters: int, random_state: np.random.RandomState
    ) -> Floats:
        count = len(points)
        if self._table is None:
            norms = np.einsum("ik,ik->i", points, points)
            self._table = np.maximum(norms[:, None] - 2 * points @ points.T + norms, 0.0)
        picked = [random_state.choice(count, p=np.full(count, 1 / count))]
        cost = self._table[picked[0]]
        while len(picked) < clusters:
            lots = random_state.uniform(size=2 + int(np.log(clusters))) * cost.sum()
            trials = np.searchsorted(cost.cumsum(), lots).clip(max=count - 1)
            costs = np.minimum(cost, self._table[trials])
            best = costs.sum(axis=1).argmin()
            picked.append(trials[best])
            cost = costs[best]
        return points[picked]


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
    return _nearest(policies, sample[min(fits, key=lambda fit: fit.loss).medoids])


def kl_kmeans(policies: Floats, clusters: int, seed: int, *, starts: int = STARTS) -> Ints:
    """Lloyd's steps under KL, whose centroids are the barycenters; sampled where N is large."""
    rng = np.random.default_rng(seed)
    sample, weights = _weighted_sample(rng, policies, clusters)
    fits = [
        _lloyd(sample, weights, _spread_centers(rng, sample, weights, clusters))
        for _ in range(starts)
    ]
    best = min(fits, key=lambda centers: weights @ _cross_entropy(sample, centers).min(axis=1))
    return _nearest(policies, best)


CLUSTERINGS: dict[str, Callable[..., Ints]] = {
    method.__name__: method for method in (hellinger_kmeans, kl_medoids, kl_kmeans)
}


def sample_size(policies: int, clusters: int) -> int:
    """How many policies the KL methods fit on."""
    return min(policies, max(_SAMPLE_SIZE, 2 * clusters))


def _cross_entropy(policies: Floats, centers: Floats) -> Floats:
    # The floor keeps distances finite; it never reaches the policies that are evaluated.
    return policies @ -np.log(np.maximum(centers, _SMALLEST_PROBABILITY)).T


def _nearest(policies: Floats, centers: Floats) -> Ints:
    parts = row_slices(len(policies), len(centers))
    return np.concatenate([_cross_entropy(policies[p], centers).argmin(axis=1) for p in parts])


def _weighted_sample(
    rng: np.random.Generator, policies: Floats, clusters: int
) -> tuple[Floats, Floats]:
    """Policies and weights that stand for all; outliers are favoured, as they decide σ."""
    count, size = len(policies), sample_size(len(policies), clusters)
    if size == count:
        return policies, np.ones(count)
    center = policies.mean(axis=0, keepdims=True)
    distance = np.maximum(_cross_entropy(policies, center)[:, 0] - entropy(policies), 0.0)
    chance = 1 / count + ratio(distance, distance.sum())
    chance /= chance.sum()
    picked = rng.choice(count, size, replace=False, p=chance)
    return policies[picked], 1 / np.minimum(size * chance[picked], 1.0)


def _spread_centers(
    rng: np.random.Generator, policies: Floats, weights: Floats, clusters: int
) -> Floats:
    """Greedy k-means++ seeding under KL."""
    entropies = entropy(policies)[:, None]
    picked = [rng.integers(len(policies))]
    cost = np.maximum(_cross_entropy(policies, policies[picked]) - entropies, 0.0)
    while len(picked) < clusters and (mass := weights * cost[:, 0]).sum() > 0:
        trials = rng.choice(len(policies), 2 + int(np.log(clusters)), p=mass / mass.sum())
        costs = np.clip(_cross_entropy(policies, policies[trials]) - entropies, 0.0, cost)
        best = (weights @ costs).argmin()
        picked.append(trials[best])
        cost = costs[:, [best]]
    return policies[picked]


def _lloyd(policies: Floats, weights: Floats, centers: Floats) -> Floats:
    from scipy.sparse import csr_array

    for _ in range(_LLOYD_STEPS):
        _, labels = np.unique(_nearest(policies, centers), return_inverse=True)
        mass = csr_array((weights, (labels, np.arange(len(labels))))) @ policies
        previous, centers = centers, mass / mass.sum(axis=1, keepdims=True)
        if np.array_equal(previous, centers):
            break
    return centers
