"""k-means, with the labels that scikit-learn's KMeans gives.

Loading scikit-learn takes each worker longer than all of a small sweep's clusterings do. So few
points go through the same steps in NumPy, unless a tie would leave the outcome to rounding.
"""

import warnings
from contextlib import suppress
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from cklpe.method.arrays import Floats, Ints

_MOST_TABLED = 2000  # points; a limit on memory and time, as a table of distances holds its square
_TABLED_POINTS_PER_CLUSTER = 30  # for speed only: with more, the table does not speed up KMeans
_MOST_ENTRIES_IN_NUMPY = 200_000  # for speed only: with more, KMeans makes up for its loading
_TOLERANCE = 1e-4  # KMeans' default: of the centers' squared shift, over the mean variance
_TIE = 1e-12  # relative; rounding stays a thousand times below it


class _Tie(Exception):
    """Rounding or an empty cluster could make the labels differ from those of KMeans."""


def kmeans(points: Floats, clusters: int, seed: int, *, starts: int, steps: int) -> Ints:
    """(N,) labels for (N, K) `points`, which may be overwritten."""
    is_small = len(points) <= _MOST_TABLED and points.dtype == np.float64
    tabled = is_small and len(points) <= _TABLED_POINTS_PER_CLUSTER * clusters
    if is_small and points.size <= _MOST_ENTRIES_IN_NUMPY:
        # Threads would add in a varying order, and results must depend on the seed alone.
        with suppress(_Tie), _numpy_pools().limit(limits=1):
            seeding = _TabledSeeding(refuses_ties=not tabled)
            return _in_numpy(points - points.mean(axis=0), clusters, seeding, seed, starts, steps)
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    model = KMeans(
        clusters,
        init=_TabledSeeding(refuses_ties=False) if tabled else "k-means++",
        n_init=starts,
        max_iter=steps,
        tol=_TOLERANCE,
        random_state=seed,
        copy_x=False,
    )
    with warnings.catch_warnings(), _all_pools().limit(limits=1):
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than clusters
        return model.fit_predict(points).astype(np.int64)


# Finding the pools is slow, so it is done once before scikit-learn loads its own, and once after.
_numpy_pools = cache(ThreadpoolController)
_all_pools = cache(ThreadpoolController)


def seeding_trials(clusters: int) -> int:
    """How many candidates greedy k-means++ tries for each center, as in scikit-learn."""
    return 2 + int(np.log(clusters))


class _TabledSeeding:
    """Greedy k-means++ on a table of distances that all starts share. It picks as KMeans does.

    Between two points that are as good, KMeans may round another way, which `refuses_ties` heeds.
    """

    def __init__(self, *, refuses_ties: bool) -> None:
        self._refuses_ties = refuses_ties
        self._table: Floats | None = None

    def __call__(
        self, points: Floats, clusters: int, random_state: np.random.RandomState
    ) -> Floats:
        """(M, K) starting centers out of (N, K) `points`, which are the same in every call."""
        count = len(points)
        if self._table is None:
            norms = np.einsum("ik,ik->i", points, points)
            self._table = np.maximum(norms[:, None] - 2 * points @ points.T + norms, 0.0)
        picked = [random_state.choice(count, p=np.full(count, 1 / count))]
        cost = self._table[picked[0]]
        while len(picked) < clusters:
            draws = random_state.uniform(size=seeding_trials(clusters)) * cost.sum()
            trials = np.searchsorted(cost.cumsum(), draws).clip(max=count - 1)
            costs = np.minimum(cost, self._table[trials])
            totals = costs.sum(axis=1)
            best = totals.argmin()
            as_good = trials[totals <= totals[best] + _TIE * cost.sum()]
            if self._refuses_ties and (points[as_good] != points[trials[best]]).any():
                raise _Tie
            picked.append(trials[best])
            cost = costs[best]
        return points[picked]


def _in_numpy(
    points: Floats, clusters: int, seeding: _TabledSeeding, seed: int, starts: int, steps: int
) -> Ints:
    """The labels of the best of the `starts`, for `points` whose mean is 0."""
    random_state = np.random.RandomState(seed)
    fits = (_lloyd(points, seeding(points, clusters, random_state), steps) for _ in range(starts))
    best, least = next(fits)
    for labels, inertia in fits:
        if len(np.unique(clusters * labels + best)) == clusters:  # the same, under other numbers
            continue
        if abs(inertia - least) <= _TIE * least:
            raise _Tie
        if inertia < least:
            best = labels
            least = inertia
    return best


def _lloyd(points: Floats, centers: Floats, steps: int) -> tuple[Ints, float]:
    """The labels, and Σ ‖point - its center‖²."""
    variance = np.vdot(points, points) / points.size
    margin = _TIE * variance * points.shape[1]
    labels = _nearest(points, centers, margin)
    for _ in range(steps):
        sizes = np.bincount(labels, minlength=len(centers))
        if not sizes.all():
            raise _Tie
        sums = np.add.reduceat(points[np.argsort(labels)], np.cumsum(sizes) - sizes)
        shift = sums / sizes[:, None] - centers
        centers = centers + shift
        earlier = labels
        labels = _nearest(points, centers, margin)
        if np.array_equal(labels, earlier) or np.vdot(shift, shift) <= _TOLERANCE * variance:
            break
    gaps = points - centers[labels]
    return labels, float(np.vdot(gaps, gaps))


def _nearest(points: Floats, centers: Floats, margin: float) -> Ints:
    """Raises `_Tie` if a second center is within `margin` of any point's nearest."""
    costs = points @ (-2 * centers.T)
    costs += np.einsum("jk,jk->j", centers, centers)
    labels = costs.argmin(axis=1)
    least = np.take_along_axis(costs, labels[:, None], axis=1)
    if np.count_nonzero(costs <= least + margin) > len(points):
        raise _Tie
    return labels
