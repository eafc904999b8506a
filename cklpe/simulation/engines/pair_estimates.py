"""The estimators that pool all samples and may use a reward model, for R runs at once."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cklpe.method.arrays import Floats, Ints, numbered_groups, ratio, row_slices
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.estimate.reward_model import RewardModels
from cklpe.method.estimate.training_set import TrainingSet
from cklpe.method.estimate.weight_transforms import (
    WEIGHT_TRANSFORMS,
    best_correction,
    correction_sums,
    smoothed_terms,
)
from cklpe.method.folds import FOLDS, scheduled_folds
from cklpe.simulation.engines.pair_samples import PairSamples
from cklpe.simulation.engines.pair_variances import difference_variances
from cklpe.simulation.problems import Problem


@dataclass(frozen=True)
class _Fit:
    predictions: Floats  # (R, pairs): the folds' models, averaged by fold size
    residuals: Floats  # Σ (r - q) at each place that was hit, with q from the other folds
    squares: Floats  # Σ (r - q)²


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """As `np.unique` with the inverse, but without a sort where the keys lie close together."""
    inverse, count = numbered_groups(len(keys), keys)
    distinct = np.empty(count, dtype=np.int64)
    distinct[inverse] = keys
    return distinct, inverse


class PairEstimates:
    """`expected` is the (R, pairs) mixture of the behaviors, times the `budget` of each run.

    `scheduled` samples were dealt out to the pairs, and not drawn independently. A *place* is a
    run and a pair that has samples in it; sums are kept by place, as most pairs may have none.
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
        self._problem = problem
        self._budget = budget
        self._scheduled = scheduled
        self._shape = expected.shape
        self._features = problem.by_context.features if features else None
        places, self._place_of = _distinct(draws.places)
        self._runs, self._pairs = np.divmod(places, expected.shape[1])
        quotas = expected[self._runs, self._pairs]
        # 1 / (n · propensity): times share · policy, it is a sample's importance weight over n.
        self._scale = 1 / quotas
        if scheduled:
            # By place, the one fold of all of its samples, or -1 if they keep their own.
            common = scheduled_folds(np.full(len(places), -1), self._pairs, quotas)[self._place_of]
            draws = draws._replace(folds=np.where(common < 0, draws.folds, common))
        self._draws = draws

    def values(self, estimator: str) -> Floats:
        """(R, N): each run's estimate of each policy's value."""
        draws = self._draws
        policies = self._problem.policies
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
        return modelled + self._thresholded(estimator)

    def variances(self, leaders: Ints) -> Floats:
        """(R, N): the variance of each policy's `dr` value minus that of its run's leader."""
        sampled, columns = _distinct(self._pairs)
        sums, squares = np.zeros((2, len(leaders), len(sampled)))
        sums[self._runs, columns] = self._scale * self._fit.residuals
        squares[self._runs, columns] = self._scale**2 * self._fit.squares
        policies = self._problem.policies
        return difference_variances(policies, sampled, leaders, sums, squares, samples=self._budget)

    @cached_property
    def _by_run(self) -> list[slice]:
        edges = np.searchsorted(self._runs, np.arange(self._shape[0] + 1))
        return [slice(*ends) for ends in pairwise(edges)]

    def _by_place(self, terms: Floats) -> Floats:
        return np.bincount(self._place_of, terms).astype(float)

    def _weighted(self, sums: Floats) -> Floats:
        """(R, N): the mean of weight times term, given the terms' `sums` by place."""
        dense = np.zeros(self._shape)
        dense[self._runs, self._pairs] = self._scale * sums
        return dense @ self._problem.policies.T

    def _weights(self, places: Ints | slice) -> Floats:
        """(N, places) importance weights."""
        joint = self._problem.policies.take(self._pairs[places], axis=1)
        return joint * (self._budget * self._scale[places])

    def _thresholded(self, estimator: str) -> Floats:
        """(R, N): the correction to the model, with the weights switched off or shrunk."""
        fit = self._fit
        transform = WEIGHT_TRANSFORMS[ESTIMATORS[estimator].transform]
        sums = (
            correction_sums(*transform, self._weights(run), fit.residuals[run], fit.squares[run])
            for run in self._by_run
        )
        return np.array([best_correction(run) for run in sums]) / self._budget

    def _smoothed(self) -> Floats:
        draws = self._draws
        runs = self._runs[self._place_of]
        values = np.zeros((self._shape[0], len(self._problem.policies)))
        for run, row in enumerate(values):
            paid = np.flatnonzero((runs == run) & (draws.means > 0))
            for part in row_slices(len(paid), len(row)):
                groups = paid[part]
                weights = self._weights(self._place_of[groups])
                terms = smoothed_terms(weights, draws.means[groups], self._budget)
                row += terms @ draws.counts[groups]
        return values / self._budget

    def _fold_moments(self, origins: Floats) -> Floats:
        """(3, folds, places): the count, Σ d and Σ d², with d a reward less its place's origin."""
        draws = self._draws
        shifts = draws.means - origins[self._place_of]
        keys = draws.folds * len(origins) + self._place_of
        terms = draws.counts, draws.counts * shifts, draws.counts * shifts**2 + draws.scatter
        moments = [np.bincount(keys, term, FOLDS * len(origins)) for term in terms]
        return np.reshape(moments, (3, FOLDS, -1))

    def _train(self, moments: Floats, origins: Floats) -> RewardModels:
        """Model fold · R + run is fitted to that run's other folds."""
        table = self._problem.by_context.table
        others = moments.sum(axis=1, keepdims=True) - moments
        folds, places = others[0].nonzero()
        counts, sums, squares = np.ascontiguousarray(others[:, folds, places])
        contexts, arms = np.divmod(self._pairs[places], table.shape[2])
        training = TrainingSet(
            contexts=contexts,
            arms=arms,
            counts=counts,
            means=origins[places] + sums / counts,
            scatter=np.maximum(squares - sums**2 / counts, 0.0),
        )
        owners = folds * self._shape[0] + self._runs[places]
        lengths = np.bincount(owners, minlength=FOLDS * self._shape[0])
        if self._features is None:
            return RewardModels(table, training, table.shape[1], lengths)
        from cklpe.method.estimate.context_models import ContextModels  # SciPy is slow to load

        return ContextModels(table, training, self._features, lengths)

    @cached_property
    def _fit(self) -> _Fit:
        """The cross-fitted reward model: each fold is predicted from its run's other folds."""
        # Sums are taken around one of a place's own rewards, so that an offset costs no digits.
        origins = np.empty(len(self._pairs))
        origins[self._place_of] = self._draws.means
        moments = self._fold_moments(origins)
        models = self._train(moments, origins)

        folds, places = moments[0].nonzero()
        counts, sums, squares = moments[:, folds, places]
        contexts, arms = np.divmod(self._pairs[places], self._problem.shape[2])
        owners = folds * self._shape[0] + self._runs[places]
        predicted = models.predict(owners, contexts, arms[:, None])[:, 0]
        errors = origins[places] - predicted
        fold_sizes = np.bincount(owners, counts, FOLDS * self._shape[0]).reshape(FOLDS, -1)
        predictions = models.blend(fold_sizes / self._budget)
        if self._scheduled:
            # The other folds' models have learnt a sampled pair's reward, and the correction would
            # count it again. As in `Scores`, the pair keeps its out-of-fold predictions.
            totals = np.bincount(places, counts * predicted)
            predictions[self._runs, self._pairs] = totals / np.bincount(places, counts)
        return _Fit(
            predictions,
            np.bincount(places, sums + counts * errors).astype(float),
            np.bincount(places, squares + errors * (2 * sums + counts * errors)).astype(float),
        )
