"""The default model of the mean reward in a context and arm. It has nothing to tune.

A prediction is the mean reward plus these effects, each fitted to what the earlier ones left over:

1. a slope on the *consensus*, which is the mean policy's probability of the arm in the context
2. the consensus again, in bins
3. the arm
4. the features, by `ArmRidge`
5. the context's own samples, by `LocalEffects`

Every effect is shrunk toward 0 by as much as the data suggest (empirical Bayes), so an effect that
is not there costs next to nothing. A model without samples predicts 0.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, sum_by
from cklpe.method.estimate.local_effects import LocalEffects, SeenPairs, variance_components
from cklpe.method.estimate.ridge import ArmRidge
from cklpe.method.estimate.training_set import TrainingSet
from cklpe.method.estimate.within_arms import within_arms
from cklpe.method.policies import Lookup, PolicyTable

# Insensitive: half or double moves the model's squared error by under 2% (benchmarks/constants.py).
_CONSENSUS_BINS = 8
_LEAST_SLOPE_SAMPLES = 3  # a line passes through any two
_LEAST_CONSENSUS_VARIANCE = 1e-12  # keeps a slope from being fitted to rounding errors


def _consensus_bins(consensus: Floats) -> Ints:
    """Which of the equal bins of [0, 1] each probability falls in."""
    return np.minimum((consensus * _CONSENSUS_BINS).astype(np.int64), _CONSENSUS_BINS - 1)


class RewardModel:
    """One model, fitted to `cells` in X `contexts`. Without a `table`, it ignores the arm."""

    def __init__(
        self,
        table: PolicyTable | None,
        cells: TrainingSet,
        contexts: int,
        *,
        confounded: bool = False,
    ) -> None:
        """If the features are `confounded` with the arm, their slopes within arms come first.

        Otherwise the arm's effect, which is fitted before them, would take a part of theirs.
        """
        self._shape = contexts, table.shape[2] if table else 1
        self._first = None
        if confounded and len(cells.counts):
            self._first = within_arms(cells)
            explained = self._first.predict_rows(cells.features, cells.rows, cells.arms)
            cells = replace(cells, means=cells.means - explained)
        self._models = RewardModels(table, cells, contexts, np.array([len(cells.counts)]))

    def predict(self, contexts: Ints, arms: Ints, features: Floats | None = None) -> Floats:
        """(G, S) mean rewards, for G contexts with (G, D) features and (G, S) arms."""
        only = np.zeros(1, dtype=np.int64)
        context_count, arm_count = self._shape
        arms = arms if arm_count > 1 else np.zeros_like(arms)
        if arms.size < context_count * arm_count:
            values = self._models.predict(only, contexts, arms)
        else:  # but for the features, all the rows of a pair get one prediction
            every_context, every_arm = np.indices(self._shape)
            by_pair = self._models.predict(only, every_context[:, 0], every_arm)
            values = by_pair.take(contexts[:, None] * arm_count + arms)
        for ridge in (self._first, self._models.ridge):
            if ridge and features is not None:
                values += ridge.predict(features, arms)
        return values


class RewardModels:
    """B models fitted in one pass: the first `lengths[0]` cells are the first one's, and so on.

    Each `_fit` method but the last takes its effect off the cells' residuals.

    Attributes:
        ridge: The effect of the cells' features, which only a single model may have; else None.
    """

    def __init__(
        self, table: PolicyTable | None, cells: TrainingSet, contexts: int, lengths: Ints
    ) -> None:
        self._table = table
        self._model_count = len(lengths)
        self._context_count = contexts
        self._arm_count = table.shape[2] if table else 1
        self._lengths = lengths
        self._starts = np.cumsum(lengths) - lengths
        self._cell_models = np.repeat(np.arange(len(lengths)), lengths)
        self._counts = cells.counts
        self._samples = self._model_sums(cells.counts)
        self._scatter = self._model_sums(cells.scatter)

        self._mean = ratio(self._model_sums(cells.counts * cells.means), self._samples)
        self._residuals = cells.means - self._mean.repeat(lengths)
        if table:
            arms = cells.arms
            consensus = table.consensus(cells.contexts, arms)
            self._slope = self._fit_slope(consensus)
            self._by_bin = self._fit_random_effects(_consensus_bins(consensus), _CONSENSUS_BINS)
            self._by_arm = self._fit_random_effects(arms, self._arm_count)
        else:
            arms = np.zeros_like(cells.arms)
            consensus = np.zeros(len(arms))
        self.ridge = self._fit_ridge(cells, arms)
        self._fit_local_effects(cells.contexts, arms, consensus)

    def predict(self, models: Ints, contexts: Ints, arms: Ints) -> Floats:
        """As `RewardModel.predict` without `ridge`, and each row by its one of the (G,) `models`.

        Where B is 1, `models` may be (1,).
        """
        context = contexts[:, None]
        model = models[:, None]
        values = np.zeros(arms.shape) + (self._mean[model] + self._by_context[model, context])
        if self._table:
            consensus = self._table.consensus(context, arms)
            values += (self._slope[model] + self._rivalry[model, context]) * consensus
            values += self._by_bin.take(model * _CONSENSUS_BINS + _consensus_bins(consensus))
            values += self._by_arm.take(model * self._arm_count + arms)
        else:
            arms = np.zeros_like(arms)
        if len(self._seen_keys):
            values += self._by_pair[self._pair_keys(model, context, arms)]
        return values

    def blend(self, weights: Floats) -> Floats:
        """(R, X · K) predictions at every pair: Σ_f weights[f, r] · model number f · R + r.

        `weights` is (F, R), as for F folds of R runs. It needs a table.
        """
        assert self._table
        runs = weights.shape[1]

        def mixed(effects: Floats) -> Floats:
            """(B, L) or (B,) effects to their (R, L) or (R, 1) weighted sums."""
            return np.einsum("fr,frl->rl", weights, effects.reshape(*weights.shape, -1))

        contexts, arms = np.indices(self._table.shape[1:])
        consensus = self._table.consensus(contexts, arms)
        values = mixed(self._by_bin).take(_consensus_bins(consensus), axis=1)
        values += (mixed(self._slope) + mixed(self._rivalry))[..., None] * consensus
        values += (mixed(self._mean) + mixed(self._by_arm))[:, None]
        values += mixed(self._by_context)[..., None]
        effects = weights.take(self._seen_keys // consensus.size) * self._seen_effects
        np.add.at(values.reshape(-1), self._seen_keys % values.size, effects)
        return values.reshape(runs, -1)

    @cached_property
    def _by_pair(self) -> Lookup:
        """The pairs' own effects, by `_pair_keys`."""
        size = self._model_count * self._context_count * self._arm_count
        return Lookup(self._seen_keys, self._seen_effects, size)

    def _pair_keys(self, models: Ints, contexts: Ints, arms: Ints) -> Ints:
        """Flat indices into (B, X, K)."""
        return (models * self._context_count + contexts) * self._arm_count + arms

    def _model_sums(self, values: Floats) -> Floats:
        """A value for each cell to (B,) sums."""
        sums = np.zeros(self._model_count)
        filled = self._lengths > 0
        sums[filled] = np.add.reduceat(values, self._starts[filled])
        return sums

    def _residual_squares(self) -> Floats:
        """(B,) sums over the samples of (reward - the effects so far)²."""
        return self._model_sums(self._counts * self._residuals**2) + self._scatter

    def _fit_slope(self, consensus: Floats) -> Floats:
        """(B,) least-squares slopes β, each shrunk by the factor max(1 - Var(β) / β², 0)."""
        center = ratio(self._model_sums(self._counts * consensus), self._samples)
        centred = consensus - center.repeat(self._lengths)
        squares = self._model_sums(self._counts * centred**2)
        varies = squares >= _LEAST_CONSENSUS_VARIANCE * self._samples
        squares = np.where(varies & (self._samples >= _LEAST_SLOPE_SAMPLES), squares, 0.0)
        slope = ratio(self._model_sums(self._counts * centred * self._residuals), squares)
        noise = ratio(self._residual_squares(), self._samples)
        slope *= np.maximum(1 - ratio(noise, squares * slope**2), 0.0)
        self._residuals -= slope.repeat(self._lengths) * centred
        self._mean -= slope * center
        return slope

    def _fit_random_effects(self, levels: Ints, level_count: int) -> Floats:
        """(B, L) effects τ²·Σ residual / (τ²·count + σ²), given each cell's one of L levels."""
        keys = self._cell_models * level_count + levels
        size = self._model_count * level_count
        counts = np.bincount(keys, self._counts, size).reshape(-1, level_count)
        sums = np.bincount(keys, self._counts * self._residuals, size).reshape(-1, level_count)
        noise, variance = variance_components(
            samples=self._samples,
            levels=(counts > 0).sum(axis=1),
            between=(ratio(sums, counts) * sums).sum(axis=1),
            total=self._residual_squares(),
        )
        effects = ratio(variance[:, None] * sums, variance[:, None] * counts + noise[:, None])
        self._residuals -= effects.take(keys)
        return effects

    def _fit_ridge(self, cells: TrainingSet, arms: Ints) -> ArmRidge | None:
        if cells.features is None or not len(arms):
            return None
        (scatter,) = self._scatter
        ridge = ArmRidge(
            cells.features,
            arms,
            arm_count=self._arm_count,
            counts=self._counts,
            targets=self._residuals,
            scatter=scatter,
            rows=cells.rows,
        )
        self._residuals -= ridge.predict_rows(cells.features, cells.rows, arms)
        return ridge

    def _fit_local_effects(self, contexts: Ints, arms: Ints, consensus: Floats) -> None:
        """Fit `LocalEffects` to the distinct pairs, and keep the pairs whose effect is not 0."""
        keys = self._pair_keys(self._cell_models, contexts, arms)
        counts = self._counts
        residuals = self._residuals
        scatter = self._scatter
        first: Ints | slice = slice(None)  # each pair's first cell
        if (np.diff(keys) <= 0).any():  # the cells are not yet one to a pair, in order
            keys, first, cell_pairs = np.unique(keys, return_index=True, return_inverse=True)
            counts = sum_by(cell_pairs, self._counts)
            residuals = sum_by(cell_pairs, self._counts * self._residuals) / counts
            deviations = self._residuals - residuals[cell_pairs]
            scatter = scatter + self._model_sums(self._counts * deviations**2)
        pairs = SeenPairs(
            models=self._cell_models[first],
            contexts=keys // self._arm_count,
            counts=counts,
            residuals=residuals,
            consensus=consensus[first],
        )
        local = LocalEffects(pairs, scatter, self._context_count)
        self._by_context = local.by_context
        self._rivalry = local.rivalry
        nonzero = local.by_pair != 0
        self._seen_keys = keys[nonzero]
        self._seen_effects = local.by_pair[nonzero]
