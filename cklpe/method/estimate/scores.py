"""Each sample's score under each policy. An estimate is their mean, and bounds see only them.

    score = Σ_a π(a | x) · q(x, a)  +  importance weight · (reward − q)
            the *model term*           the *correction*

The scores of N policies in G cells are not stored, but worked out a block of cells at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cklpe.method.arrays import Floats, Ints, Lookup, constant, ratio, row_slices, sum_by
from cklpe.method.cells import Cells
from cklpe.method.data import Data, Features
from cklpe.method.estimate.cross_fitting import (
    CrossFitted,
    Predictions,
    predicts_by_row,
    with_independent_folds,
)
from cklpe.method.estimate.estimators import Estimator, Model, Propensities, uses_folds
from cklpe.method.estimate.levels import by_batch, drifting_levels
from cklpe.method.estimate.units import Units
from cklpe.method.estimate.weights import weigh
from cklpe.method.folds import FOLDS
from cklpe.method.policies import policy_means

_MOST_KEPT = 25_000_000  # policies times cells; past it, blocks are worked out again when needed


@dataclass(frozen=True)
class Block:
    """The policies in g consecutive cells."""

    cells: slice
    probabilities: Floats  # (N, g): of the logged arm
    model_terms: Floats | None  # (N, g); None if they add no noise to the estimate


class Scores:
    """The scores of an estimator on some data, and their sums by policy.

    Attributes:
        weighted: Which weights the samples got.
        levels: Those of the batches, if they drift and the estimator pools them; else None.
        cells: The G cells, merged as far as the estimator allows, with any levels taken off.
        units: Which cells each unit's samples are in, if there are units.
        size: The samples that the cells stand for, which divides every sum.
        baseline: The prediction where there is no model.
        predictions: (G,) q.
        exact: Whether the model term is summed over the shares, and so adds no noise.
        model_term: (N,) Its mean.
        correction: (N,) The mean of weight · (reward − q).
        baseline_correction: (N,) The mean of weight · (reward − baseline).
        mean_weight: (N,) Near 1 if the samples cover the policy.
        largest_weight: (N,)
        effective_samples: (N,) (Σ weight)² / Σ weight², by unit if there are units.
        played: (K,) Whether a policy could have played one of the arm's samples.
    """

    def __init__(self, data: Data, estimator: Estimator, *, predictable: bool = False) -> None:
        """`predictable` is as for `weigh`."""
        if estimator.model is Model.PAIR_MEANS:  # whose noise no feature of a row can lessen
            data = replace(data, features=Features(data.features.of_contexts), reward_model=None)
        self.data = data
        self.estimator = estimator
        self.count, context_count, self.arm_count = data.policies.shape
        self.weighted = weigh(data, estimator.propensities, predictable=predictable)
        self.size = self.weighted.cells.size
        fitted = uses_folds(estimator, context_count)
        self._by_row = fitted and predicts_by_row(data)
        self.exact = data.shares is not None and not self._by_row
        if estimator.model is Model.PAIR_MEANS:
            self.exact = self.weighted.stratified

        pools = estimator.propensities is not Propensities.OWN
        self.levels = drifting_levels(data) if pools else None
        samples = self.weighted.cells
        if self.levels:
            samples = self.levels.taken_off(samples)
        if fitted:
            samples = with_independent_folds(data, samples, exact=self.exact)
        self.cells, self._places = self._merged(samples, fitted=fitted)
        self.units = None if samples.unit is None else Units(samples, self._places, len(self.cells))
        self.baseline = self._baseline(samples, fitted=fitted)
        self._model = self._fit(samples) if fitted else None
        self.predictions = self._predictions()
        self._kept = list(self._blocks()) if self.count * len(self.cells) <= _MOST_KEPT else None
        self._add_up()

    def __iter__(self) -> Iterator[Block]:
        return self._blocks() if self._kept is None else iter(self._kept)

    @cached_property
    def by_arm(self) -> Cells:
        """(K,) cells of the rewards as they came."""
        return self.weighted.cells.by_arm(self.arm_count) if self.levels else self.levelled_by_arm

    @cached_property
    def levelled_by_arm(self) -> Cells:
        """(K,) cells of the rewards, with any levels taken off."""
        return self.cells.by_arm(self.arm_count)

    @cached_property
    def level_errors(self) -> Floats:
        """(N, R): how far each of the levels' R independent errors moves each estimate."""
        if not self.levels:
            return np.zeros((self.count, 0))
        samples = self.weighted.cells
        weights = by_batch(self._places, samples, samples.weighted.mass / self.size)
        errors = self.levels.errors
        return np.sum([b.probabilities @ (weights[b.cells] @ errors) for b in self], axis=0)

    @cached_property
    def residuals_by_arm(self) -> Cells:
        """(K,) cells of reward − q."""
        return self.cells.minus(self.predictions).by_arm(self.arm_count)

    def _merged(self, samples: Cells, *, fitted: bool) -> tuple[Cells, Ints]:
        """As few cells as the policies and the model allow, and each sample's place among them."""
        cells = samples
        places = np.arange(len(samples))
        if not (self._by_row or self.estimator.needs_rows or self.data.logged_probabilities):
            keys = ("context", "fold", "arm") if fitted else ("context", "arm")
            groups, size = samples.groups(*keys)
            if size < len(samples):
                cells = samples.merged_into(groups, size)
                places = groups
        return cells, places

    def _baseline(self, cells: Cells, *, fitted: bool) -> float:
        """The mean reward; for `arm_means` in a single context, the mean of the arms' means."""
        weights = cells.traffic
        if self.estimator.model is Model.PAIR_MEANS and not fitted:
            weights = ratio(weights, sum_by(cells.arm, weights)[cells.arm])
        origin = cells.plain.mean[0]  # which keeps the digits of rewards far from 0
        return float(origin + ratio(weights @ (cells.plain.mean - origin), weights.sum()))

    def _fit(self, samples: Cells) -> Predictions | CrossFitted:
        """The user's predictions, or a model for each fold."""
        model = self.data.reward_model
        if isinstance(model, Predictions):
            return model
        training = self.cells if model is None else samples  # scikit-learn gets single rows
        return CrossFitted(self.data.policies, training, self.data.features, model)

    def _predictions(self) -> Floats:
        """(G,): q of each cell's own arm."""
        cells = self.cells
        predictions = constant(self.baseline, len(cells))
        if self._model:
            arms = cells.arm[:, None]
            predictions = self._model.predict(cells.context, cells.fold, cells.row, arms)[:, 0]
        if self.estimator.model is not Model.PAIR_MEANS:
            return predictions
        # Each arm has a set weight in this estimate, so its mean residual is no part of the noise.
        residuals = sum_by(cells.arm, cells.weighted.sum_around(predictions))
        return predictions + ratio(residuals, sum_by(cells.arm, cells.weighted.mass))[cells.arm]

    def _blocks(self) -> Iterator[Block]:
        """All the cells, in blocks that stay in the processor's cache."""
        cells = self.cells
        logged = self.data.logged_probabilities
        # A model of the rows predicts every arm of the support, for a fold's cells at a time.
        predicted = self.data.policies.support_size // FOLDS if self._by_row else 0
        for part in row_slices(len(cells), 8 * max(self.count, predicted)):
            if logged and cells.row is not None:
                probabilities = logged(cells.row[part])
            else:
                probabilities = self.data.policies.at(cells.context[part], cells.arm[part])
            yield Block(part, probabilities, self._model_terms(part))

    def _model_terms(self, part: slice) -> Floats | None:
        """(N, g): Σ_a π(a | x) · q(x, a) in each cell's context, by the cell's own fold."""
        if self._model is None or self.exact:
            return None
        table = self.data.policies
        contexts = self.cells.context[part]
        folds = self.cells.fold[part]
        if self._by_row and self.cells.row is not None:
            on_support = self._model.predict(
                contexts, folds, self.cells.row[part], table.support(contexts)
            )
            return table.expect(contexts, on_support)
        distinct, places = np.unique(contexts * FOLDS + folds, return_inverse=True)
        contexts, folds = np.divmod(distinct, FOLDS)
        on_support = self._model.predict(contexts, folds, None, table.support(contexts))
        terms = table.expect(contexts, on_support)
        return terms if np.array_equal(places, np.arange(len(places))) else terms[:, places]

    def _add_up(self) -> None:
        """Sets the (N,) attributes, in one pass over the blocks."""
        cells = self.cells
        weighted = cells.weighted
        columns = np.array(
            [
                weighted.sum_around(self.predictions),
                weighted.sum_around(self.baseline),
                weighted.mass,
            ]
        )
        traffic = cells.traffic / cells.traffic.sum()
        sums = np.zeros((3, self.count))
        squared_weights = np.zeros(self.count)
        self.model_term = np.full(self.count, 0.0 if self._model else self.baseline)
        self.largest_weight = np.zeros(self.count)
        self.played = np.zeros(self.arm_count, dtype=bool)
        for block in self:
            part = block.cells
            probabilities = block.probabilities
            sums += columns[:, part] @ probabilities.T
            squared_weights += np.square(probabilities) @ cells.squared.mass[part]
            weights = (probabilities * cells.largest_inverse[part]).max(axis=1)
            self.largest_weight = np.maximum(self.largest_weight, weights)
            self.played[cells.arm[part][probabilities.max(axis=0) > 0]] = True
            if block.model_terms is not None:
                self.model_term += block.model_terms @ traffic[part]
        if self._model and self.exact:
            self.model_term = self._model_term_over_shares(self._model)
        if self.units:
            weights_by_unit = self.units.totals(self.units.samples.weighted.mass)
            squared_weights = weights_by_unit.squares((b.cells, [b.probabilities]) for b in self)
        self.correction, self.baseline_correction, self.mean_weight = sums / self.size
        self.effective_samples = ratio(sums[2] ** 2, squared_weights)

    def _model_term_over_shares(self, model: Predictions | CrossFitted) -> Floats:
        """(N,): under the folds' models, averaged by the sizes of their folds."""
        cells = self.cells
        fold_shares = sum_by(cells.fold, cells.count) / cells.count.sum()

        def averaged(contexts: Ints, arms: Ints) -> Floats:
            return sum(
                share * model.predict(contexts[:, 0], np.full(len(arms), fold), None, arms)
                for fold, share in enumerate(fold_shares)
            )

        table = self.data.policies
        if not self.data.chosen_contexts:
            return policy_means(table, self.data.traffic_shares, averaged)
        # The other folds' models have learnt a sampled pair's rewards. With independent draws the
        # correction makes up for that on average; a schedule's one sample would count twice. So a
        # sampled pair keeps its out-of-fold predictions.
        pairs, places = np.unique(cells.pairs(self.arm_count), return_inverse=True)
        held_out = sum_by(places, cells.count * self.predictions) / sum_by(places, cells.count)
        offsets = held_out - averaged(*np.divmod(pairs[:, None], self.arm_count))[:, 0]
        by_pair = Lookup(pairs, offsets, table.shape[1] * self.arm_count)
        return policy_means(
            table,
            self.data.traffic_shares,
            lambda contexts, arms: (
                averaged(contexts, arms) + by_pair[contexts * self.arm_count + arms]
            ),
        )
