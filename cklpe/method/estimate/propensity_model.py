"""Propensities from features, for a log in which those helped to decide the arm.

They come from a cross-fitted multinomial logistic regression. With `dr`, the estimate is then right
if either this model or the reward's is (Chernozhukov et al., 2018).
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from cklpe.method.arrays import Floats, Ints, row_slices, sum_by
from cklpe.method.cells import Cells
from cklpe.method.estimate.matrices import Matrix, Sparse, stored
from cklpe.method.folds import FOLDS, fold_of

# Limits on what one model is fitted to: rows × arms for time, and rows × features for memory.
_MOST_FITTED = 200_000
_MOST_FITTED_ENTRIES = 40_000_000
_INVERSE_PENALTIES = (0.02, 1.0)  # held-out rows choose between a firm one and a slight one
# An arm is out of reach for rows whose chance of it is below this part of its overall share. For
# two even arms that is 1%, and no row then weighs more than 50 usual ones.
_LEAST_RELATIVE_CHANCE = 0.02
NOTABLE_SHARE = 0.05  # of the traffic; with less out of reach, wider intervals say enough


@dataclass(frozen=True)
class Estimated:
    propensities: Floats  # (G,), raised to the least chance that is within reach
    out_of_reach: Floats  # (K,): the share of the traffic that could hardly have got each arm


def estimate_propensities(
    cells: Cells, candidates: list[Matrix], strata: list[Ints], arm_count: int
) -> Estimated:
    """For G single rows, by the one of the `candidates` for their features that predicts best.

    A cell's `row` is its row in those. Each of the (G,) `strata` adds an effect for its groups.
    """
    assert cells.row is not None
    designs = [_Design(features, cells.row, strata) for features in candidates]
    folds = cells.fold  # if they were dealt for a reward model
    if cells.unit is not None or not folds.any():
        folds = fold_of(np.arange(len(cells)) if cells.unit is None else cells.unit)
    fits = (
        _cross_fitted(cells, columns, folds, arm_count, inverse_penalty)
        for columns in designs
        for inverse_penalty in _INVERSE_PENALTIES
    )
    return max(fits, key=lambda fit: cells.plain.mass @ np.log(fit.propensities))


class _Design:
    """The regression's columns: the features, then an indicator for each group of `strata`."""

    def __init__(self, features: Matrix, places: Ints, strata: list[Ints]) -> None:
        """The cells have those (G,) `places` in `features`."""
        self.entries_per_row = features.shape[1] + len(strata)
        self._features = features
        self._places = places
        self._strata = strata
        self._sizes = [groups.max() + 1 for groups in strata]

    def __getitem__(self, rows: Ints) -> Any:
        """An array, which is sparse if the features are, or if there are strata."""
        from scipy.sparse import csr_array, hstack

        places = self._places[rows]
        features = self._features
        values = (
            features.entries[places] if isinstance(features, Sparse) else stored(features, places)
        )
        if not self._strata:
            return values
        indicators = [
            csr_array((np.ones(len(rows)), (np.arange(len(rows)), groups[rows])), (len(rows), size))
            for groups, size in zip(self._strata, self._sizes, strict=True)
        ]
        return hstack([csr_array(values), *indicators], format="csr")


def _cross_fitted(
    cells: Cells, columns: _Design, folds: Ints, arm_count: int, inverse_penalty: float
) -> Estimated:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    mass = cells.plain.mass
    shares = sum_by(cells.arm, mass, arm_count) / mass.sum()
    least = _LEAST_RELATIVE_CHANCE * shares
    propensities = shares[cells.arm]
    out_of_reach = np.zeros(arm_count)
    most = max(_MOST_FITTED // int(np.count_nonzero(shares)), 10_000)
    most = min(most, _MOST_FITTED_ENTRIES // columns.entries_per_row)
    for fold in range(FOLDS):
        held = np.flatnonzero(folds == fold)
        others = np.flatnonzero(folds != fold)
        fitted = np.random.default_rng(0).permutation(others)[:most]
        if len(np.unique(cells.arm[fitted])) < 2:
            continue
        model = LogisticRegression(C=inverse_penalty, max_iter=200)
        with warnings.catch_warnings():  # a rough fit costs precision, which the intervals show
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", UserWarning)  # of many arms with few rows each
            model.fit(columns[fitted], cells.arm[fitted], sample_weight=mass[fitted])
        for part in row_slices(len(held), max(arm_count, columns.entries_per_row)):
            rows = held[part]
            chances = np.tile(shares, (len(rows), 1))
            chances[:, model.classes_] = model.predict_proba(columns[rows])
            propensities[rows] = chances[np.arange(len(rows)), cells.arm[rows]]
            out_of_reach += mass[rows] @ (chances < least)
    return Estimated(np.maximum(propensities, least[cells.arm]), out_of_reach / mass.sum())
