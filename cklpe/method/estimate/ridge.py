"""Ridge regression on the features: one part that all arms share, and one for each arm."""

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, row_slices

_PENALTIES = np.append(4.0 ** np.arange(-1, 12), np.inf)  # in samples, as features are standardised
_MOST_ENTRIES = 20_000_000  # of the arms' Gram matrices; past it, there is only the shared part


class ArmRidge:
    """Each part's penalty is chosen by generalised cross-validation (Golub et al., 1979)."""

    def __init__(
        self,
        features: Floats,
        arms: Ints,
        arm_count: int,
        counts: Floats,
        targets: Floats,
        scatter: float,
    ) -> None:
        """Each row is `counts` samples with the mean `targets`; `scatter` is within the rows."""
        self._center = counts @ features / counts.sum()
        points = features - self._center
        self._scale = ratio(
            1.0, np.sqrt(np.einsum("g,gd,gd->d", counts, points, points) / counts.sum())
        )
        points *= self._scale
        shared = _solve(points, [np.arange(len(arms))], counts, targets, scatter)
        self._slopes = np.repeat(shared, arm_count, axis=0)
        if 1 < arm_count <= _MOST_ENTRIES / features.shape[1] ** 2:
            by_arm = np.split(
                np.argsort(arms, kind="stable"),
                np.cumsum(np.bincount(arms, minlength=arm_count))[:-1],
            )
            self._slopes += _solve(points, by_arm, counts, targets - points @ shared[0], scatter)

    def predict(self, features: Floats, arms: Ints) -> Floats:
        """(G, S), for (G, D) features and (G, S) arms."""
        points = (features - self._center) * self._scale
        if len(self._slopes) <= 8 * arms.shape[1]:
            return np.take_along_axis(points @ self._slopes.T, arms, axis=1)
        parts = row_slices(len(arms), arms.shape[1] * points.shape[1])
        return np.vstack([np.einsum("gd,gsd->gs", points[p], self._slopes[arms[p]]) for p in parts])


def _solve(
    points: Floats, parts: list[Ints], counts: Floats, targets: Floats, scatter: float
) -> Floats:
    """The slopes for each part of the rows, under one penalty."""
    grams = np.array([(points[rows].T * counts[rows]) @ points[rows] for rows in parts])
    moments = np.array([(counts[rows] * targets[rows]) @ points[rows] for rows in parts])
    scales, axes = np.linalg.eigh(grams)
    scales, projected = np.maximum(scales, 0.0), np.einsum("pde,pd->pe", axes, moments)
    gains = 1 / (scales + _PENALTIES[:, None, None])
    explained = (projected**2 * gains * (2 - scales * gains)).sum(axis=(1, 2))
    left = np.maximum(1 - (scales * gains).sum(axis=(1, 2)) / counts.sum(), 1e-9)
    errors = (counts @ targets**2 + scatter - explained) / left**2
    return np.einsum("pde,pe->pd", axes, projected * gains[errors.argmin()])
