"""The estimators that pool all samples and may use a reward model, for R runs at once."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, row_slices
from cklpe.method.estimate.reward_model import RewardModels, TrainingSet
from cklpe.method.estimate.weight_transforms import TAMERS, best_tamed, smoothed_terms, tamed_sums
from cklpe.method.folds import FOLDS, scheduled_folds
from cklpe.simulation.engines.pair_samples import PairSamples
from cklpe.simulation.problems import Problem


@dataclass(frozen=True)
class _Fit:
    predictions: Floats  # (R, pairs): the folds' models, averaged by fold size
    residuals: Floats  # Σ (r - q) at each place that was hit, with q from the other folds
    squares: Floats  # Σ (r - q)²


class PairEstimates:
    """`expected` is the (R, pairs) mixture of the behaviors, times the `budget` of each run.

    `scheduled` samples were dealt out to the pairs, and not drawn independently.
    """

    def __init__(
        self,
        problem: Problem,
        draws: PairSamples,
        expected: Floats,
        budget: int,
        *,
        features: bool,
        scheduled: bool = False,
    ) -> None:
        self._scheduled = scheduled
        if scheduled:
            pairs, quotas = draws.places % expected.shape[1], expected.take(draws.places)
            draws = draws._replace(folds=scheduled_folds(draws.folds, pairs, quotas))
        self._problem, self._draws, self._budget = problem, draws, budget
        self._shape = expected.shape
        self._features = problem.by_context.features if features else None
        self._places, self._place_of = np.unique(draws.places, return_inverse=True)
        self._runs, self._pairs = np.divmod(self._places, expected.shape[1])
        # A sample's weight over the budget is this, times share · policy.
        self._scale = 1 / expected[self._runs, self._pairs]

    def values(self, estimator: str) -> Floats:
        """(R, N)."""
        draws, policies = self._draws, self._problem.policies
        if estimator == "pooled":
            return self._weighted(self._by_place(draws.counts * draws.means))
        if estimator == "smoothed":
            return self._smoothed()
        if estimator == "dr":  # one product with the policies serves both parts
            corrected = self._fit.predictions.copy()
            corrected[self._runs, self._pairs] += self._scale * self._fit.residuals
            return corrected @ policies.T
        modelled = self._fit.predictions @ policies.T
        if estimator == "dm":
            return modelled
        if estimator == "sndr":
            mean_weights = self._weighted(self._by_place(draws.counts))
            return modelled + ratio(self._weighted(self._fit.residuals), mean_weights)
        return modelled + self._tamed(estimator)

    def variances(self, leaders: Ints) -> Floats:
        """(R, N): of the differences in `dr` to each run's leader."""
        variances = np.empty((len(leaders), len(self._problem.policies)))
        terms, squares = self._scale * self._fit.residuals, self._scale**2 * self._fit.squares
        for run, places in enumerate(self._by_run):
            differences = self._problem.policies.take(self._pairs[places], axis=1)
            differences -= differences[leaders[run]].copy()
            means = differences @ terms[places]
            variances[run] = differences**2 @ squares[places] - means**2 / self._budget
        return np.maximum(variances, 0.0)

    @cached_property
    def _by_run(self) -> list[slice]:
        edges = np.searchsorted(self._runs, np.arange(self._shape[0] + 1))
        return [slice(*ends) for ends in pairwise(edges)]

    def _by_place(self, terms: Floats) -> Floats:
        return np.bincount(self._place_of, terms).astype(float)

    def _weighted(self, sums: Floats) -> Floats:
        dense = np.zeros(self._shape)
        dense[self._runs, self._pairs] = self._scale * sums
        return dense @ self._problem.policies.T

    def _weights(self, places: Ints | slice) -> Floats:
        joint = self._problem.policies.take(self._pairs[places], axis=1)
        return joint * (self._budget * self._scale[places])

    def _tamed(self, estimator: str) -> Floats:
        fit, tamer = self._fit, TAMERS[estimator]
        sums = (
            tamed_sums(*tamer, self._weights(run), fit.residuals[run], fit.squares[run])
            for run in self._by_run
        )
        return np.array([best_tamed(run) for run in sums]) / self._budget

    def _smoothed(self) -> Floats:
        draws, runs = self._draws, self._runs[self._place_of]
        values = np.zeros((self._shape[0], len(self._problem.policies)))
        for run, row in enumerate(values):
            paid = np.flatnonzero((runs == run) & (draws.means > 0))
            for groups in (paid[part] for part in row_slices(len(paid), len(row))):
                weights = self._weights(self._place_of[groups])
                terms = smoothed_terms(weights, draws.means[groups], self._budget)
                row += terms @ draws.counts[groups]
        return values / self._budget

    @cached_property
    def _fit(self) -> _Fit:
        draws, size, run_count = self._draws, len(self._places), self._shape[0]
        table, features = self._problem.by_context.table, self._features
        # Sums are taken around one of a place's own rewards, so that an offset costs no digits.
        origins = np.empty(size)
        origins[self._place_of] = draws.means
        shifts, keys = draws.means - origins[self._place_of], draws.folds * size + self._place_of
        terms = draws.counts, draws.counts * shifts, draws.counts * shifts**2 + draws.scatter
        own = np.array([np.bincount(keys, term, FOLDS * size) for term in terms])
        by_fold = own.reshape(3, FOLDS, size)
        others = (by_fold.sum(axis=1, keepdims=True) - by_fold).reshape(3, -1)
        owners = (np.arange(FOLDS)[:, None] * run_count + self._runs).ravel()
        place_of = np.tile(np.arange(size), FOLDS)
        contexts, arms = np.divmod(self._pairs, table.shape[2])

        kept = np.flatnonzero(others[0] > 0)
        (counts, sums, squares), places = others.take(kept, axis=1), place_of[kept]
        cells = TrainingSet(
            contexts[places],
            arms[places],
            counts,
            origins[places] + sums / counts,
            np.maximum(squares - sums**2 / counts, 0.0),
            None if features is None else features[contexts[places]],
        )
        lengths = np.bincount(owners[kept], minlength=FOLDS * run_count)
        models = RewardModels(table, cells, table.shape[1], lengths)

        kept = np.flatnonzero(own[0] > 0)
        (counts, sums, squares), places = own.take(kept, axis=1), place_of[kept]
        known = None if features is None else features[contexts[places]]
        predicted = models.predict(owners[kept], contexts[places], arms[places, None], known)
        errors = origins[places] - predicted[:, 0]
        fold_sizes = np.bincount(owners[kept], counts, len(lengths)).reshape(FOLDS, -1)
        predictions = models.blend(fold_sizes / self._budget, features)
        if self._scheduled:
            # The other folds' models have learnt a sampled pair's reward, and the correction would
            # count it again. As in `Scores`, the pair keeps its out-of-fold predictions.
            totals = np.bincount(places, counts * predicted[:, 0])
            predictions[self._runs, self._pairs] = totals / np.bincount(places, counts)
        return _Fit(
            predictions,
            np.bincount(places, sums + counts * errors).astype(float),
            np.bincount(places, squares + errors * (2 * sums + counts * errors)).astype(float),
        )
