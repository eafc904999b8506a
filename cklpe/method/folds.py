"""Dealing samples into the folds of cross-fitting."""

import numpy as np

from cklpe.method.arrays import Floats, Ints

FOLDS = 5  # Chernozhukov et al. (2018) find that 4 or 5 work better than 2

# With fewer samples due, a pair cannot be sure of one in each of two folds.
_FEW_PER_PAIR = 3


def scheduled_folds(folds: Ints, pairs: Ints, quotas: Floats) -> Ints:
    """`folds`, but with all samples of a pair in one if a schedule owed it only a few."""
    scrambled = (pairs.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33)
    return np.where(quotas < _FEW_PER_PAIR, scrambled.astype(np.int64) % FOLDS, folds)
