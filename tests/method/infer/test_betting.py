import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.infer import betting


@pytest.mark.parametrize("bound", [betting.anytime_lower, betting.one_look_lower])
def test_no_success_proves_nothing_and_many_come_close_to_the_mean(bound):
    hits = np.array([0.0, 300_000])
    none, many = bound(hits, hits, 10**6, 0.025)
    error = math.sqrt(0.3 * 0.7 / 10**6)
    assert none == 0
    assert 0.3 - 6 * error < many < 0.3 - 1.96 * error


def test_one_look_with_a_single_stake():
    """Four terms of 1 at the stake ½. At the answer, the log wealth is at least log(1 / tail)."""
    (mean,) = betting.one_look_lower(np.array([4.0]), np.array([4.0]), 4, 0.5)
    excess = 1 / mean - 1
    assert 4 * (excess / 2 - (math.log(2) - 0.5) * excess**2) == pytest.approx(math.log(2))


@given(st.lists(st.floats(0, 50), min_size=1, max_size=40))
def test_two_sums_never_claim_more_than_the_gambler_who_saw_every_term(terms):
    terms = np.array(terms)
    (bound,) = betting.anytime_lower(
        np.array([terms.sum()]), np.array([terms @ terms]), len(terms), 0.05
    )
    wealth = betting.STAKE_WEIGHTS[:, 0] @ np.prod(1 + betting.STAKES * (terms - bound), axis=1)
    assert bound == 0 or wealth >= 20 * (1 - 1e-9)


def test_the_proved_bound_holds_at_all_times_under_an_adaptive_logger():
    rng, runs, mean = np.random.default_rng(1), 300, 0.3
    totals, squares, ever = np.zeros((3, runs))
    for size in range(20, 1001, 20):
        chances = np.where(totals > mean * (size - 20), 0.1, 0.9)[:, None]  # it stops while ahead
        terms = (rng.random((runs, 20)) < chances * mean) / chances
        totals, squares = totals + terms.sum(axis=1), squares + (terms**2).sum(axis=1)
        ever += betting.anytime_lower(totals, squares, size, 0.1) > mean
    assert (ever > 0).mean() <= 0.1 + 2 * math.sqrt(0.09 / runs)
    assert np.median(betting.anytime_lower(totals, squares, 1000, 0.1)) > 0.15
