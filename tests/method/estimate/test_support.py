import numpy as np
import pytest

from cklpe.method.behavior import Behavior, Exposure
from cklpe.method.estimate.support import Support
from tests.method.small import rows, scores, two_arms


def test_mass_on_an_arm_that_was_never_played_is_unseen_and_can_be_shared():
    support = Support(scores([[0.5, 0.2, 0.3], [0.9, 0, 0.1]], two_arms(100), "snips"))
    assert support.unseen_mass == pytest.approx([0.3, 0.1])
    assert support.shared_with(0) == pytest.approx([0.3, 0.1])


def test_an_arm_is_hidden_by_what_its_weights_clearly_lack():
    cells = rows([0, 1], [0, 1], count=[2500, 7500], propensity=[0.5, 0.75])
    # Its weights come to 5,000 of 10,000, with a standard error of 100.
    assert Support(scores(np.eye(2), cells, "snips")).unseen_mass == pytest.approx([0.47, 0])


@pytest.mark.parametrize(("propensity", "unseen"), [(1, 0.25), (0.9, 0)])
def test_a_propensity_of_1_closes_a_context_to_the_other_arms(propensity, unseen):
    cells = rows(
        [0, 1, 0], [0, 1, 1], context=[0, 0, 1], count=[1, 2, 1], propensity=[0.5, 0.5, propensity]
    )
    assert Support(scores([[[0, 1], [0, 1]]], cells, "snips")).unseen_mass == pytest.approx(
        [unseen]
    )


@pytest.mark.parametrize(("estimator", "unseen"), [("snips", 0.75), ("pooled", 0)])
def test_own_propensities_cannot_make_up_for_a_plan_that_lacked_an_arm(estimator, unseen):
    plans = [(np.array([1.0, 0]), 6), (np.array([0.5, 0.5]), 2)]
    exposure = Exposure.joined([Behavior.of_dense(b, 2).spent(n, np.ones(1)) for b, n in plans])
    cells = rows([0, 0, 1], [0, 1, 1], count=[6, 1, 1], propensity=[1, 0.5, 0.5])
    assert Support(
        scores([[0, 1]], cells, estimator, exposure=exposure)
    ).unseen_mass == pytest.approx([unseen])
