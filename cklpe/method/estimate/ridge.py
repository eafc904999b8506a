"""Ridge regression on the features: slopes that all arms share, plus slopes for each arm."""

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, row_slices

# In samples, as the features are standardised. Insensitive: half or twice as many points move the
# model's squared error by under 2% (benchmarks/constants.py).
_PENALTIES = np.append(4.0 ** np.arange(-1, 12), np.inf)
# A limit on memory, for the arms' Gram matrices. Past it, only the shared slopes are fitted.
_MOST_ENTRIES = 20_000_000
# For speed only: with up to so many arms per arm asked for, one product predicts them all.
_ARMS_PER_ASKED = 8


class ArmRidge:
    """Predicts z · (β + β_arm), where z are the standardised features.

    β is fitted first, and each β_arm to what it leaves over. There is no intercept.

    Args:
        features: (G, D), for G ≥ 1 groups of samples.
        arms: (G,), below `arm_count`.
        counts: (G,) samples in each group.
        targets: (G,) means of the groups.
        scatter: The sum of squares within the groups.
    """

    def __init__(
        self,
        features: Floats,
        arms: Ints,
        *,
        arm_count: int,
        counts: Floats,
        targets: Floats,
        scatter: float,
    ) -> None:
        self._center = counts @ features / counts.sum()
        points = features - self._center
        variances = np.einsum("g,gd,gd->d", counts, points, points) / counts.sum()
        self._scale = ratio(1.0, np.sqrt(variances))
        points *= self._scale
        # Rounding can leave a constant feature a variance near 1e-33, and so a vast scale. The
        # data say nothing of its other values, so predictions hold it where it was.
        alike = np.flatnonzero(features[0] == features[-1])  # only these need a full check
        self._held = alike[(features[:, alike] == features[0, alike]).all(axis=0)]
        self._held_at = points[0, self._held]

        shared = _fit_slopes(points, [np.arange(len(arms))], counts, targets, scatter)
        self._slopes = np.repeat(shared, arm_count, axis=0)
        if arm_count > 1 and arm_count * features.shape[1] ** 2 <= _MOST_ENTRIES:
            ends = np.cumsum(np.bincount(arms, minlength=arm_count))
            rows_by_arm = np.split(np.argsort(arms, kind="stable"), ends[:-1])
            residuals = targets - points @ shared[0]
            self._slopes += _fit_slopes(points, rows_by_arm, counts, residuals, scatter)

    def predict(self, features: Floats, arms: Ints) -> Floats:
        """(G, S) predictions, for (G, D) features and (G, S) arms. G may be 0."""
        points = (features - self._center) * self._scale
        points[:, self._held] = self._held_at
        if len(self._slopes) <= _ARMS_PER_ASKED * arms.shape[1]:
            return np.take_along_axis(points @ self._slopes.T, arms, axis=1)
        predictions = np.empty(arms.shape)
        for rows in row_slices(len(arms), arms.shape[1] * points.shape[1]):
            predictions[rows] = np.einsum("gd,gsd->gs", points[rows], self._slopes[arms[rows]])
        return predictions


def _fit_slopes(
    points: Floats, parts: list[Ints], counts: Floats, targets: Floats, scatter: float
) -> Floats:
    """(P, D) slopes (ZᵀZ + λI)⁻¹·Zᵀy, one row for each of P `parts` of the rows of `points`.

    All parts share the λ with the least RSS / (1 - df / n)², which is generalised cross-validation
    (Golub et al., 1979). With the eigenvalues s of each ZᵀZ, df = Σ s / (s + λ).
    """
    grams = np.array([(points[rows].T * counts[rows]) @ points[rows] for rows in parts])
    moments = np.array([(counts[rows] * targets[rows]) @ points[rows] for rows in parts])
    eigenvalues, axes = np.linalg.eigh(grams)
    eigenvalues = np.maximum(eigenvalues, 0.0)
    projected = np.einsum("pde,pd->pe", axes, moments)
    inverses = 1 / (eigenvalues + _PENALTIES[:, None, None])  # (penalties, P, D)
    explained = (projected**2 * inverses * (2 - eigenvalues * inverses)).sum(axis=(1, 2))
    freedom = (eigenvalues * inverses).sum(axis=(1, 2))
    spare_share = np.maximum(1 - freedom / counts.sum(), 1e-9)  # rounding must not make it 0
    errors = (counts @ targets**2 + scatter - explained) / spare_share**2
    return np.einsum("pde,pe->pd", axes, projected * inverses[errors.argmin()])
