"""Predictions of the reward that never come from the sample that they are for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cklpe.method.arrays import Floats, Ints, row_slices
from cklpe.method.cells import Cells
from cklpe.method.data import Data, Features
from cklpe.method.estimate.reward_model import RewardModel, TrainingSet
from cklpe.method.folds import FOLDS, fold_of, scheduled_folds
from cklpe.method.policies import PolicyTable, distinct

_MOST_INDICATORS = 200  # columns for the arms or contexts; past that, a regressor gets their number


@dataclass(frozen=True)
class Predictions:
    """A user's own, which were not fitted to these samples."""

    values: Floats  # (rows or contexts, K)
    by_row: bool

    def predict(self, contexts: Ints, folds: Ints, rows: Ints | None, arms: Ints) -> Floats:
        """(G, S): the rewards of (G, S) arms."""
        places = rows if self.by_row and rows is not None else contexts
        return self.values.take(places[:, None] * self.values.shape[1] + arms)


def predicts_by_row(data: Data) -> bool:
    """Whether samples of one context may get different predictions."""
    if isinstance(data.reward_model, Predictions):
        return data.reward_model.by_row
    return data.features.of_rows is not None


def with_independent_folds(data: Data, cells: Cells, *, exact: bool) -> Cells:
    """`cells` with folds that tell nothing of one another's samples.

    The samples of a unit stay together. So must those that a schedule dealt out, which are not
    independent draws: those of a rare pair if the model term is `exact`, else those of a context.
    """
    if cells.unit is not None:
        return replace(cells, fold=fold_of(cells.unit))
    if not data.chosen_contexts:
        return cells
    if not exact:
        return replace(cells, fold=fold_of(cells.context))
    quotas = cells.size * data.traffic_shares[cells.context] / cells.largest_inverse.clip(1e-300)
    pairs = cells.pairs(data.policies.shape[2])
    return replace(cells, fold=scheduled_folds(cells.fold, pairs, quotas))


class CrossFitted:
    """A reward model for each fold, fitted to the other folds."""

    def __init__(self, table: PolicyTable, cells: Cells, features: Features, model: Any) -> None:
        """`model` is a scikit-learn estimator, or None for the default."""
        table = distinct(table)  # or a policy that is listed twice would sway the consensus
        self._features = features
        plain = cells.plain
        known, rows = features.uncopied(cells.context, cells.row)
        samples = TrainingSet(
            cells.context, cells.arm, plain.mass, plain.mean, plain.scatter, known, rows
        )
        parts = (samples[np.flatnonzero(cells.fold != fold)] for fold in range(FOLDS))
        self._models = [
            RewardModel(table, part, table.shape[1], confounded=features.decide_the_arm)
            if model is None
            else _Regression(model, table, part)
            for part in parts
        ]

    def predict(self, contexts: Ints, folds: Ints, rows: Ints | None, arms: Ints) -> Floats:
        """(G, S): the rewards of (G, S) arms, each by the model that never saw that fold."""
        values = np.empty(arms.shape)
        features, places = self._features.uncopied(contexts, rows)
        for fold, model in enumerate(self._models):
            in_fold = np.flatnonzero(folds == fold)
            for part in row_slices(len(in_fold), 0 if features is None else features.shape[1]):
                own = in_fold[part]
                known = None if features is None else features[places[own]]
                values[own] = model.predict(contexts[own], arms[own], known)
        return values


class _Regression:
    """A copy of a scikit-learn regressor, or of a classifier of the rewards, fitted to single rows.

    It sees the features, or without any the context; the arm; and the policies' consensus.
    """

    def __init__(self, estimator: Any, table: PolicyTable, samples: TrainingSet) -> None:
        from sklearn.base import clone

        self._table = table
        self._fitted = None
        self._constant = float(samples.means[:1].sum())
        if len(np.unique(samples.means)) > 1:  # a classifier refuses a single class
            weights = {} if (samples.counts == 1).all() else {"sample_weight": samples.counts}
            known = None if samples.features is None else samples.features[samples.rows]
            inputs = self._inputs(samples.contexts, samples.arms, known)
            self._fitted = clone(estimator).fit(inputs, samples.means, **weights)

    def _inputs(self, contexts: Ints, arms: Ints, features: Floats | None) -> Floats:
        """(G, D'): the regressor's columns."""

        def indicators(codes: Ints, size: int) -> Floats:
            return np.eye(size)[codes] if size <= _MOST_INDICATORS else codes[:, None].astype(float)

        _, context_count, arm_count = self._table.shape
        described = indicators(contexts, context_count) if features is None else features
        consensus = self._table.consensus(contexts, arms)[:, None]
        return np.hstack([described, indicators(arms, arm_count), consensus])

    def predict(self, contexts: Ints, arms: Ints, features: Floats | None) -> Floats:
        values = np.full(arms.shape, self._constant)
        if self._fitted is None:
            return values
        width = arms.shape[1]
        for part in row_slices(len(arms), 50 * width):
            repeated = None if features is None else features[part].repeat(width, axis=0)
            inputs = self._inputs(contexts[part].repeat(width), arms[part].ravel(), repeated)
            if hasattr(self._fitted, "predict_proba"):
                found = self._fitted.predict_proba(inputs) @ self._fitted.classes_
            else:
                found = self._fitted.predict(inputs)
            values[part] = found.reshape(-1, width)
        return values
