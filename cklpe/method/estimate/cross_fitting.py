"""Predictions of the reward that never come from the sample that they are for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cklpe.method.arrays import Floats, Ints, row_slices
from cklpe.method.cells import Cells
from cklpe.method.data import Data, Features
from cklpe.method.estimate.regressor import Regressor
from cklpe.method.estimate.reward_model import RewardModel
from cklpe.method.estimate.training_set import TrainingSet
from cklpe.method.folds import FOLDS, fold_of, scheduled_folds
from cklpe.method.policies import PolicyTable, distinct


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
    given_by_row = data.features.as_given is not None and data.cells.row is not None
    return data.features.of_rows is not None or given_by_row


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
        self._models: list[RewardModel] = []
        self._regressors: list[Regressor] = []
        others = (np.flatnonzero(cells.fold != fold) for fold in range(FOLDS))
        if model is not None:
            self._regressors = [Regressor(model, table, cells[own], features) for own in others]
            return
        plain = cells.plain
        known, rows = features.uncopied(cells.context, cells.row)
        samples = TrainingSet(
            cells.context, cells.arm, plain.mass, plain.mean, plain.scatter, known, rows
        )
        self._models = [
            RewardModel(table, samples[own], table.shape[1], confounded=features.decide_the_arm)
            for own in others
        ]

    def predict(self, contexts: Ints, folds: Ints, rows: Ints | None, arms: Ints) -> Floats:
        """(G, S): the rewards of (G, S) arms, each by the model that never saw that fold."""
        values = np.empty(arms.shape)
        if self._regressors:
            for fold, regressor in enumerate(self._regressors):
                own = np.flatnonzero(folds == fold)
                own_rows = None if rows is None else rows[own]
                values[own] = regressor.predict(contexts[own], own_rows, arms[own])
            return values
        features, places = self._features.uncopied(contexts, rows)
        for fold, model in enumerate(self._models):
            in_fold = np.flatnonzero(folds == fold)
            for part in row_slices(len(in_fold), 0 if features is None else features.shape[1]):
                own = in_fold[part]
                known = None if features is None else features[places[own]]
                values[own] = model.predict(contexts[own], arms[own], known)
        return values
