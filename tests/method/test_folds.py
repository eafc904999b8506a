import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.folds import FOLDS, dealt, fold_of, scheduled_folds
from tests.method.small import rows


def test_every_five_samples_fill_every_fold():
    assert (np.sort(fold_of(np.arange(50_000)).reshape(-1, FOLDS)) == np.arange(FOLDS)).all()


@pytest.mark.parametrize("period", [2, 5, 10, 25])
def test_no_rhythm_of_the_rows_shows_in_the_folds(period):
    counts = np.bincount(fold_of(np.arange(2000) * period))
    assert np.abs(counts - 400).max() < 4 * math.sqrt(2000 * 0.2 * 0.8)


@given(st.lists(st.integers(1, 30_000), min_size=1, max_size=5), st.integers(0, 10**6))
def test_a_counted_row_is_split_as_its_samples_are(counts, before):
    arms = np.arange(len(counts))
    counted = dealt(rows(arms, arms, count=counts), before).merged("arm", "fold")
    single = np.repeat(arms, counts)
    expected = np.bincount(single * FOLDS + fold_of(before + np.arange(len(single))))
    assert counted.count.tolist() == expected[expected > 0].tolist()
    assert not counted.is_weighted


def test_a_pair_that_was_owed_few_samples_stays_in_one_fold():
    folds = scheduled_folds(np.array([0, 1, 0, 1]), np.array([8, 8, 9, 9]), np.array([2, 2, 3, 3]))
    assert folds[0] == folds[1]
    assert folds[2:].tolist() == [0, 1]
