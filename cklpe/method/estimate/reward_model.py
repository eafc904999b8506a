"""The default model of the mean reward in a context and arm. It has nothing to tune.

It adds up effects, each fitted to what the earlier ones left over: of the policies' consensus, the
arm, the features, and the context's own samples. Every effect is shrunk toward 0 by as much as
the data suggest (empirical Bayes), so an effect that is not there costs next to nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.estimate.local_effects import LocalEffects, Pairs, noise_and_variance
from cklpe.method.estimate.ridge import ArmRidge
from cklpe.method.policies import Lookup, PolicyTable

CONSENSUS_BINS = 8


@dataclass(frozen=True)
class TrainingSet:
    """Groups of samples that share a context, an arm and any features. Counts are above 0."""

    contexts: Ints
    arms: Ints
    counts: Floats
    means: Floats
    scatter: Floats  # Σ (reward - mean)²
    features: Floats | None = None  # (cells, D)

    def __getitem__(self, chosen: np.ndarray) -> "TrainingSet":
        features = None if self.features is None else self.features[chosen]
        columns = self.counts[chosen], self.means[chosen], self.scatter[chosen]
        return TrainingSet(self.contexts[chosen], self.arms[chosen], *columns, features)


def consensus_bins(consensus: Floats) -> Ints:
    return np.minimum((consensus * CONSENSUS_BINS).astype(np.int64), CONSENSUS_BINS - 1)


class RewardModel:
    """Without a `table`, the model ignores the arm."""

    def __init__(self, table: PolicyTable | None, cells: TrainingSet, contexts: int) -> None:
        self._models = RewardModels(table, cells, contexts, np.array([len(cells.counts)]))

    def predict(self, contexts: Ints, arms: Ints, features: Floats | None = None) -> Floats:
        """(G, S), for G contexts with (G, D) features and (G, S) arms."""
        return self._models.predict(np.zeros(1, dtype=np.int64), contexts, arms, features)


class RewardModels:
    """B models fitted in one pass: the first `lengths[0]` cells are the first one's, and so on."""

    def __init__(
        self, table: PolicyTable | None, cells: TrainingSet, contexts: int, lengths: Ints
    ) -> None:
        self._table, self._counts, self._lengths = table, cells.counts, lengths
        self._starts = np.cumsum(lengths) - lengths
        self._owners = np.repeat(np.arange(len(lengths)), lengths)
        self._context_count, self._arm_count = contexts, table.shape[2] if table else 1
        self._size, self._scatter = self._sum(cells.counts), self._sum(cells.scatter)
        self._mean = ratio(self._sum(cells.counts * cells.means), self._size)
        self._residuals = cells.means - self._mean.repeat(lengths)
        arms = cells.arms if table else np.zeros_like(cells.arms)
        consensus = table.consensus(cells.contexts, arms) if table else np.zeros(len(arms))
        if table:
            self._slope = self._fit_slope(consensus)
            self._by_bin = self._fit_effects(consensus_bins(consensus), CONSENSUS_BINS)
            self._by_arm = self._fit_effects(arms, self._arm_count)
        self._ridges = {} if cells.features is None else self._fit_ridges(cells.features, arms)
        self._fit_local(cells.contexts, arms, consensus)

    def predict(
        self, models: Ints, contexts: Ints, arms: Ints, features: Floats | None = None
    ) -> Floats:
        """As `RewardModel.predict`, by the (G,) or (1,) `models`."""
        column, model = contexts[:, None], models[:, None]
        values = np.zeros(arms.shape) + (self._mean[model] + self._by_context[model, column])
        if self._table:
            consensus = self._table.consensus(column, arms)
            values += (self._slope[model] + self._rivalry[model, column]) * consensus
            values += self._by_bin.take(model * CONSENSUS_BINS + consensus_bins(consensus))
            values += self._by_arm.take(model * self._arm_count + arms)
        else:
            arms = np.zeros_like(arms)
        if features is not None:
            for owner, ridge in self._ridges.items():
                rows = slice(None) if len(self._size) == 1 else np.flatnonzero(models == owner)
                values[rows] += ridge.predict(features[rows], arms[rows])
        if len(self._pairs):
            values += self._by_pair[self._pair_keys(model, column, arms)]
        return values

    def blend(self, weights: Floats, features: Floats | None = None) -> Floats:
        """(R, X · K): sums of F models each, at every pair. `weights` is B reshaped to (F, R)."""
        assert self._table
        blends, shape = weights.shape[1], self._table.shape[1:]

        def mixed(effects: Floats) -> Floats:
            return np.einsum("fr,frl->rl", weights, effects.reshape(*weights.shape, -1))

        contexts, arms = np.indices(shape)
        consensus = self._table.consensus(contexts, arms)
        values = mixed(self._by_bin).take(consensus_bins(consensus), axis=1)
        values += (mixed(self._slope) + mixed(self._rivalry))[..., None] * consensus
        values += (mixed(self._mean) + mixed(self._by_arm))[:, None]
        values += mixed(self._by_context)[..., None]
        if features is not None:
            for owner, ridge in self._ridges.items():
                values[owner % blends] += weights.flat[owner] * ridge.predict(features, arms)
        effects = weights.take(self._pairs // consensus.size) * self._pair_effects
        np.add.at(values.reshape(-1), self._pairs % values.size, effects)
        return values.reshape(blends, -1)

    @cached_property
    def _by_pair(self) -> Lookup:
        size = len(self._size) * self._context_count * self._arm_count
        return Lookup(self._pairs, self._pair_effects, size)

    def _pair_keys(self, models: Ints, contexts: Ints, arms: Ints) -> Ints:
        return (models * self._context_count + contexts) * self._arm_count + arms

    def _sum(self, values: Floats) -> Floats:
        """By model."""
        sums, filled = np.zeros(len(self._lengths)), self._lengths > 0
        sums[filled] = np.add.reduceat(values, self._starts[filled])
        return sums

    @property
    def _unexplained(self) -> Floats:
        return self._sum(self._counts * self._residuals**2) + self._scatter

    def _fit_slope(self, consensus: Floats) -> Floats:
        center = ratio(self._sum(self._counts * consensus), self._size)
        centred = consensus - center.repeat(self._lengths)
        spread = self._sum(self._counts * centred**2)
        spread *= (spread >= 1e-12 * self._size) & (self._size >= 3)
        slope = ratio(self._sum(self._counts * centred * self._residuals), spread)
        noise = ratio(self._unexplained, self._size)
        slope *= np.maximum(1 - ratio(noise, spread * slope**2), 0.0)
        self._residuals -= slope.repeat(self._lengths) * centred
        self._mean -= slope * center
        return slope

    def _fit_ridges(self, features: Floats, arms: Ints) -> dict[int, ArmRidge]:
        ridges = {}
        for model in np.flatnonzero(self._lengths).tolist():
            rows = slice(self._starts[model], self._starts[model] + self._lengths[model])
            data = self._counts[rows], self._residuals[rows], self._scatter[model]
            ridges[model] = ArmRidge(features[rows], arms[rows], self._arm_count, *data)
            self._residuals[rows] -= ridges[model].predict(features[rows], arms[rows, None])[:, 0]
        return ridges

    def _fit_effects(self, levels: Ints, size: int) -> Floats:
        """(B, size) one-way random effects."""
        keys, shape = self._owners * size + levels, (len(self._size), size)
        counts = np.bincount(keys, self._counts, shape[0] * size).reshape(shape)
        sums = np.bincount(keys, self._counts * self._residuals, counts.size).reshape(shape)
        seen, between = (counts > 0).sum(axis=1), (ratio(sums, counts) * sums).sum(axis=1)
        noise, variance = noise_and_variance(self._size, seen, between, self._unexplained)
        effects = ratio(variance[:, None] * sums, variance[:, None] * counts + noise[:, None])
        self._residuals -= effects.take(keys)
        return effects

    def _fit_local(self, contexts: Ints, arms: Ints, consensus: Floats) -> None:
        keys, scatter = self._pair_keys(self._owners, contexts, arms), self._scatter
        pairs = Pairs(
            self._owners, keys // self._arm_count, self._counts, self._residuals, consensus
        )
        if (np.diff(keys) <= 0).any():
            keys, first, levels = np.unique(keys, return_index=True, return_inverse=True)
            counts = np.bincount(levels, self._counts).astype(float)
            means = np.bincount(levels, self._counts * self._residuals) / counts
            scatter = scatter + self._sum(self._counts * (self._residuals - means[levels]) ** 2)
            pairs = Pairs(
                pairs.models[first], pairs.contexts[first], counts, means, consensus[first]
            )
        local = LocalEffects(pairs, scatter, self._context_count)
        self._by_context, self._rivalry = local.by_context, local.rivalry
        self._pairs, self._pair_effects = (
            keys[local.by_pair != 0],
            local.by_pair[local.by_pair != 0],
        )
