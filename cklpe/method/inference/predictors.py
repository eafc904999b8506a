"""Predictions of the reward that never come from the sample that they are for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints, row_slices
from cklpe.method.estimate.reward_model import TrainingSet
from cklpe.method.folds import FOLDS
from cklpe.method.policies import PolicyTable

_MOST_INDICATORS = 200  # of arms or contexts, for a regressor; past that it gets their number


class Predictor(Protocol):
    @property
    def by_row(self) -> bool:
        """Whether rows of one context may have different predictions."""

    def predict(self, folds: Ints, contexts: Ints, arms: Ints, places: NDArray | None) -> Floats:
        """(G, S), for G rows or groups and their (G, S) arms."""


@dataclass(frozen=True)
class Constant:
    value: float
    by_row = False

    def predict(self, folds: Ints, contexts: Ints, arms: Ints, places: NDArray | None) -> Floats:
        return np.full(arms.shape, self.value)


@dataclass(frozen=True)
class Given:
    values: Floats  # (rows or contexts, K)
    by_row: bool

    def predict(self, folds: Ints, contexts: Ints, arms: Ints, places: NDArray | None) -> Floats:
        rows = places if self.by_row and places is not None else contexts
        return self.values.take(rows[:, None] * self.values.shape[1] + arms)


@dataclass(frozen=True)
class Features:
    of_contexts: Floats | None = None
    of_rows: Floats | None = None

    def of(self, contexts: Ints, places: NDArray | None) -> Floats | None:
        pairs = (self.of_contexts, contexts), (self.of_rows, places)
        parts = [table[rows] for table, rows in pairs if table is not None]
        return np.hstack(parts) if parts else None


class Model(Protocol):
    def predict(self, contexts: Ints, arms: Ints, features: Floats | None = None) -> Floats: ...


class CrossFitted:
    """A model for each fold, fitted to the other folds."""

    def __init__(
        self,
        fit: Callable[[TrainingSet], Model],
        cells: TrainingSet,
        folds: Ints,
        places: NDArray | None,
        features: Features,
    ) -> None:
        self._features, self.by_row = features, features.of_rows is not None
        cells = replace(cells, features=features.of(cells.contexts, places))
        self._models = [fit(cells[np.flatnonzero(folds != fold)]) for fold in range(FOLDS)]

    def predict(self, folds: Ints, contexts: Ints, arms: Ints, places: NDArray | None) -> Floats:
        values = np.empty(arms.shape)
        for fold, model in enumerate(self._models):
            if len(rows := np.flatnonzero(folds == fold)):
                features = self._features.of(
                    contexts[rows], None if places is None else places[rows]
                )
                values[rows] = model.predict(contexts[rows], arms[rows], features)
        return values


class Regression:
    """A copy of a scikit-learn regressor, or of a classifier of the rewards, fitted to single rows.

    It sees the features, or without any the context; the arm; and the policies' consensus.
    """

    def __init__(
        self, estimator: Any, table: PolicyTable | None, cells: TrainingSet, contexts: int
    ) -> None:
        from sklearn.base import clone

        self._table, self._contexts = table, contexts
        self._constant = float(cells.means[:1].sum()) if len(np.unique(cells.means)) < 2 else None
        if self._constant is None:
            weights = {} if (cells.counts == 1).all() else {"sample_weight": cells.counts}
            inputs = self._inputs(cells.contexts, cells.arms, cells.features)
            self._fitted = clone(estimator).fit(inputs, cells.means, **weights)

    def _inputs(self, contexts: Ints, arms: Ints, features: Floats | None) -> Floats:
        def indicators(codes: Ints, size: int) -> Floats:
            return np.eye(size)[codes] if size <= _MOST_INDICATORS else codes[:, None].astype(float)

        columns = [indicators(contexts, self._contexts) if features is None else features]
        if self._table:
            columns += [
                indicators(arms, self._table.shape[2]),
                self._table.consensus(contexts, arms)[:, None],
            ]
        return np.hstack(columns)

    def predict(self, contexts: Ints, arms: Ints, features: Floats | None = None) -> Floats:
        values, width = np.full(arms.shape, self._constant or 0.0), arms.shape[1]
        for part in row_slices(len(arms), 50 * width) if self._constant is None else ():
            repeated = None if features is None else features[part].repeat(width, axis=0)
            inputs = self._inputs(contexts[part].repeat(width), arms[part].ravel(), repeated)
            if hasattr(self._fitted, "predict_proba"):
                found = self._fitted.predict_proba(inputs) @ self._fitted.classes_
            else:
                found = self._fitted.predict(inputs)
            values[part] = found.reshape(-1, width)
        return values
