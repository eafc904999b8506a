"""Dealing samples into the folds of cross-fitting.

A sample's prediction comes from the samples of the other folds, so its fold must not depend on its
arm or its reward. Dealing in turn would: five arms played in turn would each fill one fold.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from cklpe.method.arrays import Floats, Ints, is_ones
from cklpe.method.cells import Cells

FOLDS = 5  # each model is then fitted to 80% of the samples, for five times the work of one
_ROUNDS = 4093  # after which the deal repeats; a prime, so that no rhythm of a log divides it
# A schedule that owes a pair 3 samples gives it 3 or more, and a further one by lot matters little.
_FEW_PER_PAIR = 3


@cache
def _deal() -> Ints:
    """(rounds, folds): each round gives every fold one sample, in a shuffled order."""
    return np.random.default_rng(0).permuted(np.tile(np.arange(FOLDS), (_ROUNDS, 1)), axis=1)


def fold_of(numbers: Ints) -> Ints:
    """The folds of samples, units or contexts that are numbered from 0."""
    return _deal().ravel()[numbers % _deal().size]


def _dealt_by(ends: Ints) -> Ints:
    """(G, folds): how many of the first `ends` samples each fold gets."""
    rounds, rest = np.divmod(ends, FOLDS)
    turns = _deal()[rounds % _ROUNDS].argsort(axis=1)
    return rounds[:, None] + (turns < rest[:, None])


def dealt(rows: Cells, before: float = 0) -> Cells:
    """`rows` with folds, after `before` samples. A counted row is split as its samples would be."""
    start = int(before) % _deal().size
    if is_ones(rows.count):
        return replace(rows, fold=np.resize(np.roll(_deal().ravel(), -start), len(rows)))
    counts = rows.count.astype(np.int64)
    starts = start + np.cumsum(counts % _deal().size) - counts % _deal().size
    by_fold = _dealt_by(starts + counts) - _dealt_by(starts)
    which, folds = np.nonzero(by_fold)
    return replace(rows[which].with_counts(by_fold[which, folds].astype(float)), fold=folds)


def scheduled_folds(folds: Ints, pairs: Ints, quotas: Floats) -> Ints:
    """`folds`, but with all samples of a pair in one fold if a schedule owed it only a few.

    Such a pair has a sample in another fold only if it won an extra one by lot. Its prediction
    would then contain its reward exactly when its correction counts double, which is a bias.
    """
    scrambled = (pairs.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33)
    return np.where(quotas < _FEW_PER_PAIR, scrambled.astype(np.int64) % FOLDS, folds)
