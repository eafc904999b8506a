import numpy as np
import pytest

from cklpe.method.behavior import Behavior
from cklpe.method.estimate.estimators import Propensities
from cklpe.method.estimate.weights import propensities_by_period, weigh
from tests.method.small import data, rows


@pytest.mark.parametrize(
    ("wanted", "inverses"),
    [
        (Propensities.OWN, [10, 10]),
        (Propensities.POOLED, [2, 2]),
        (Propensities.REALISED, [4, 4 / 3]),
    ],
)
def test_each_kind_of_propensity(wanted, inverses):
    exposure = Behavior.of_dense(np.full(2, 0.5), 2).spent(4, np.ones(1))
    given = data(np.eye(2), rows([0, 1], [0, 0], count=[1, 3], propensity=0.1), exposure=exposure)
    assert weigh(given, wanted).cells.largest_inverse == pytest.approx(inverses)


def in_contexts(counts, shares):
    cells = rows([0] * len(counts), [0] * len(counts), context=range(len(counts)), count=counts)
    return data(np.ones((1, len(shares), 1)), cells, shares=np.array(shares))


def test_contexts_are_brought_to_their_shares():
    found = weigh(in_contexts([40, 60], [0.5, 0.5]), Propensities.OWN)
    assert found.cells.traffic == pytest.approx([50, 50])
    assert (found.stratified, found.off_shares) == (True, False)


def test_a_missing_context_is_chance_unless_it_is_too_common_for_that():
    assert not weigh(in_contexts([50, 50], [0.499, 0.499, 0.002]), Propensities.OWN).stratified
    assert weigh(in_contexts([50, 50], [0.3, 0.3, 0.4]), Propensities.OWN).off_shares


def test_predictable_weights_leave_a_fair_sample_alone():
    assert not weigh(
        in_contexts([45, 55], [0.5, 0.5]), Propensities.OWN, predictable=True
    ).stratified


def test_in_one_context_an_arms_share_of_its_period_is_its_propensity():
    cells = rows([0, 1, 0], [0] * 3, batch=[0, 0, 1], count=[10, 30, 20])
    assert propensities_by_period(cells) == pytest.approx([0.25, 0.75, 1])


def test_raking_finds_that_the_context_and_not_the_period_decided_the_arm():
    """The arms go 1 : 3 in one context and 3 : 1 in the other, and the second grows with time."""
    counts = [30, 90, 30, 10, 10, 30, 90, 30]
    cells = rows(
        [0, 1] * 4, [0] * 8, context=[0, 0, 1, 1] * 2, batch=[0] * 4 + [1] * 4, count=counts
    )
    assert propensities_by_period(cells) == pytest.approx([0.25, 0.75, 0.75, 0.25] * 2, rel=1e-4)
