"""A user's scikit-learn estimator as the reward model."""

from typing import Any

import numpy as np

from cklpe.errors import InputError, describe
from cklpe.method.arrays import Floats, Ints, row_slices
from cklpe.method.cells import Cells
from cklpe.method.data import Features
from cklpe.method.policies import PolicyTable

_MOST_INDICATORS = 200  # columns for the arms or contexts; past that, a regressor gets their number
_ERRORS_OF_MISFIT = (AttributeError, LookupError, TypeError, ValueError)


class Regressor:
    """A copy of a regressor, or of a classifier of the rewards, fitted to single rows.

    It sees the features, or without any the context; the arm; and the policies' consensus.
    """

    def __init__(
        self, estimator: Any, table: PolicyTable, cells: Cells, features: Features
    ) -> None:
        self._table = table
        self._features = features
        self._fitted = None
        self._as_given = False  # whether it gets the user's own frame, or our array
        means = cells.plain.mean
        self._constant = float(means[:1].sum())
        if len(np.unique(means)) > 1:  # a classifier refuses a single class
            self._fit(estimator, cells)

    def _fit(self, estimator: Any, cells: Cells) -> None:
        from sklearn.base import clone

        counts = cells.plain.mass
        weights = {} if (counts == 1).all() else {"sample_weight": counts}
        first = self._features.as_given is not None and not self._features.are_numbers
        errors = {}
        for as_given in [first] if self._features.as_given is None else [first, not first]:
            self._as_given = as_given
            inputs = self._inputs(cells.context, cells.row, cells.arm)
            try:
                self._fitted = clone(estimator).fit(inputs, cells.plain.mean, **weights)
                return
            except _ERRORS_OF_MISFIT as error:
                errors[as_given] = error
        cause = errors.get(True, errors[False])
        raise _failure("fit", cause) from cause

    def _inputs(self, contexts: Ints, rows: Ints | None, arms: Ints) -> Any:
        """For G samples: a (G, D') array, or a pandas frame."""
        _, context_count, arm_count = self._table.shape
        of_arms = _indicators(arms, arm_count)
        consensus = self._table.consensus(contexts, arms)
        if self._as_given:
            assert self._features.as_given
            added = {f"arm={arm}": column for arm, column in enumerate(of_arms.T)}
            added |= {"consensus": consensus, "arm": arms}
            return self._features.as_given(contexts, rows, added)
        matrix, places = self._features.uncopied(contexts, rows)
        described = _indicators(contexts, context_count) if matrix is None else matrix[places]
        return np.hstack([described, of_arms, consensus[:, None]])

    def predict(self, contexts: Ints, rows: Ints | None, arms: Ints) -> Floats:
        """(G, S): the rewards of (G, S) arms."""
        values = np.full(arms.shape, self._constant)
        if self._fitted is None:
            return values
        width = arms.shape[1]
        for part in row_slices(len(arms), 50 * width):
            repeated = None if rows is None else rows[part].repeat(width)
            inputs = self._inputs(contexts[part].repeat(width), repeated, arms[part].ravel())
            try:
                if hasattr(self._fitted, "predict_proba"):
                    found = self._fitted.predict_proba(inputs) @ self._fitted.classes_
                else:
                    found = self._fitted.predict(inputs)
            except _ERRORS_OF_MISFIT as error:
                raise _failure("predict", error) from error
            values[part] = np.reshape(found, (-1, width))
        return values


def _indicators(codes: Ints, size: int) -> Floats:
    return np.eye(size)[codes] if size <= _MOST_INDICATORS else codes[:, None].astype(float)


def _failure(method: str, error: Exception) -> InputError:
    return InputError(
        f"reward_model raised {describe(error)[:300]} in `{method}`. Each copy is fitted to four "
        "fifths of the rows, and must predict for the others and for every arm."
    )
