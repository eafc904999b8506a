"""Situations in which a context, a feature or a rhythm of the log must not switch a guard off."""

import math

import numpy as np
import pytest

import cklpe
from benchmarks import stopping
from cklpe import InputError
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.practice.arguments import DESIGN_NAMES


@pytest.mark.parametrize("arms", [2, 5, 10])
def test_arms_played_in_turn_keep_their_rates(arms):
    rng = np.random.default_rng(0)
    rates = np.linspace(0.9, 0.1, arms)
    played = np.arange(600 * arms) % arms
    log = {"arm": played, "reward": rng.random(len(played)) < rates[played]}
    found = cklpe.select(np.eye(arms), log | {"x": rng.normal(size=len(played))}, features=["x"])
    assert found.estimator == "dr"
    np.testing.assert_allclose(found.policies["value"], rates, atol=4 * math.sqrt(0.25 / 600))


@pytest.mark.parametrize("extra", ["nothing", "feature", "context"])
def test_a_ramp_up_under_a_falling_level_gives_no_lift(extra):
    """Both arms pay 1 in the first week and 0 in the second, when the new one has more traffic."""
    rng = np.random.default_rng(0)
    week = np.repeat([1, 2], 2000)
    log = {
        "week": week,
        "arm": 1 * (rng.random(4000) < 0.4 * week - 0.3),
        "x": rng.integers(2, size=4000),
    }
    log["reward"] = rng.normal(2 - week)
    options = {"feature": {"features": ["x"]}, "context": {"context_column": "x"}}.get(extra, {})
    new = cklpe.select(np.eye(2), log, baseline=0, **options).policies.filter(policy="1")
    assert new["lift_lower"].item() < 0 < new["lift_upper"].item() < 0.25  # pooled, it is −0.48


@pytest.mark.slow
def test_idle_contexts_do_not_hide_a_rare_prize():
    runs = 20
    with_contexts = stopping.measure("a hidden prize, 3 idle contexts", runs)
    without = stopping.measure("a hidden prize, no contexts", runs)
    assert with_contexts["wrong, %"] <= 5 + 200 * math.sqrt(0.05 * 0.95 / runs)
    assert with_contexts["mean samples"] < 2 * without["mean samples"]


POLICIES = np.random.default_rng(0).dirichlet(np.ones(3), (4, 5))
SETTINGS = [(POLICIES[:, 0], False), (POLICIES, False), (POLICIES, True)]


@pytest.mark.parametrize(("policies", "choose"), SETTINGS)
@pytest.mark.parametrize("design", DESIGN_NAMES)
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_every_design_and_estimator_runs_on_any_budget(design, policies, choose):
    rng = np.random.default_rng(0)
    for budget in (1, 2, 3, 12):
        plan = cklpe.design(policies, budget=budget, design=design, choose_contexts=choose)
        log = plan.schedule.with_columns(reward=rng.random(budget))
        for estimator in ESTIMATORS:
            found = cklpe.select(policies, log, plan=plan, estimator=estimator, epsilon=1e-3)
            assert found.samples == budget
            assert found.policies["value"].is_finite().all()
            assert not found.done
        further = cklpe.design(policies, budget=budget, log=log, plan=plan, choose_contexts=choose)
        assert len(further.schedule) == budget


@pytest.mark.parametrize(("policies", "choose"), SETTINGS)
@pytest.mark.parametrize("limits", [None, (0, 1)])
@pytest.mark.filterwarnings("error")
def test_the_loop_runs_on_batches_of_one(policies, choose, limits):
    rng = np.random.default_rng(0)
    options = {"batch": 1, "budget": 6, "choose_contexts": choose, "reward_range": limits}
    found = cklpe.find_best(policies, lambda rows: rng.random(len(rows)), epsilon=1e-3, **options)
    assert (found.samples, found.done) == (6, False)


def test_choosing_among_no_contexts_is_refused_with_the_reason():
    with pytest.raises(InputError, match="needs policies that depend on the context"):
        cklpe.design(POLICIES[:, 0], budget=5, choose_contexts=True)
