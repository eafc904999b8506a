"""The default model of the mean reward in a context and arm. It has nothing to tune.

It adds up effects, each fitted to what the earlier ones left over: of the policies' consensus, the
arm, the features, the context, and the pair itself. Every effect is shrunk toward 0 by as much as
the data suggest (empirical Bayes), so an effect that is not there costs next to nothing.
"""

from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.contexts import Lookup, PolicyTable
from cklpe.method.inference.ridge import ArmRidge

FOLDS = 5  # of cross-fitting: a sample's prediction comes from the samples of the other folds
CONSENSUS_BINS = 8
_PRIOR_FREEDOM = 4  # samples' worth of the belief that an effect explains nothing


@dataclass(frozen=True)
class Cells:
    """Groups of samples that share a context, an arm and any features. Counts are above 0."""

    contexts: Ints
    arms: Ints
    counts: Floats
    means: Floats
    scatter: Floats  # Σ (reward - mean)²
    features: Floats | None = None  # (cells, D)

    def __getitem__(self, chosen: np.ndarray) -> "Cells":
        features = None if self.features is None else self.features[chosen]
        columns = self.counts[chosen], self.means[chosen], self.scatter[chosen]
        return Cells(self.contexts[chosen], self.arms[chosen], *columns, features)


def consensus_bins(consensus: Floats) -> Ints:
    return np.minimum((consensus * CONSENSUS_BINS).astype(np.int64), CONSENSUS_BINS - 1)


class RewardModel:
    """Without a `table`, the model ignores the arm."""

    def __init__(self, table: PolicyTable | None, cells: Cells, contexts: int) -> None:
        self._table, self._counts = table, cells.counts
        self._size, self._scatter = cells.counts.sum(), cells.scatter.sum()
        self._mean = float(ratio(cells.counts @ cells.means, self._size))
        self._residuals = cells.means - self._mean
        self._arm_count = table.shape[2] if table else 1
        arms = cells.arms if table else np.zeros_like(cells.arms)
        if table:
            consensus = table.consensus(cells.contexts, arms)
            self._center = float(ratio(cells.counts @ consensus, self._size))
            self._slope = self._fit_slope(consensus - self._center)
            self._by_bin = self._fit_effects(consensus_bins(consensus), CONSENSUS_BINS)
            self._by_arm = self._fit_effects(arms, self._arm_count)
        self._ridge = None
        if cells.features is not None and len(arms):
            self._ridge = ArmRidge(
                cells.features, arms, self._arm_count, cells.counts, self._residuals, self._scatter
            )
            self._residuals -= self._ridge.predict(cells.features, arms[:, None])[:, 0]
        self._by_context = self._fit_effects(cells.contexts, contexts)
        pairs, levels = np.unique(cells.contexts * self._arm_count + arms, return_inverse=True)
        effects = self._fit_effects(levels, len(pairs))
        self._by_pair = (
            Lookup(pairs, effects, contexts * self._arm_count) if effects.any() else None
        )

    def predict(self, contexts: Ints, arms: Ints, features: Floats | None = None) -> Floats:
        """(G, S), for G contexts with (G, D) features and (G, S) arms."""
        column = contexts[:, None]
        values = np.zeros(arms.shape) + (self._mean + self._by_context.take(column))
        if self._table:
            consensus = self._table.consensus(column, arms)
            values += self._slope * (consensus - self._center)
            values += self._by_bin.take(consensus_bins(consensus)) + self._by_arm.take(arms)
        else:
            arms = np.zeros_like(arms)
        if self._ridge and features is not None:
            values += self._ridge.predict(features, arms)
        if self._by_pair:
            values += self._by_pair[column * self._arm_count + arms]
        return values

    @property
    def _unexplained(self) -> float:
        return float(self._counts @ self._residuals**2 + self._scatter)

    def _fit_slope(self, centred: Floats) -> float:
        spread = self._counts @ centred**2
        if spread < 1e-12 * self._size or self._size < 3:
            return 0.0
        slope = self._counts @ (centred * self._residuals) / spread
        noise = self._unexplained / self._size
        slope *= max(1 - noise / spread / slope**2, 0.0) if slope else 0.0
        self._residuals -= slope * centred
        return float(slope)

    def _fit_effects(self, levels: Ints, size: int) -> Floats:
        """One-way random effects, with variances by the method of moments."""
        counts = np.bincount(levels, self._counts, size)
        sums = np.bincount(levels, self._counts * self._residuals, size)
        seen, total = np.count_nonzero(counts), self._unexplained
        if self._size <= seen or total <= 0:
            return np.zeros(size)
        between = float(ratio(sums**2, counts).sum())
        noise = max(total - between, 0.0) + _PRIOR_FREEDOM * total / self._size
        noise /= self._size - seen + _PRIOR_FREEDOM
        variance = (between - seen * noise) / self._size
        if variance <= 0:
            return np.zeros(size)
        effects = sums / (counts + noise / variance)
        self._residuals -= effects.take(levels)
        return effects
