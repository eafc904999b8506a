import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from scipy.stats import norm

from cklpe import InputError, design, select
from cklpe.method.estimate.from_totals import FROM_TOTALS
from tests.support import policy_tables

POLICIES = np.array([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.4, 0.3, 0.3]])
MEANS = np.array([0.0, 1.0, 0.3])


def contextual_log(rng, size, means=MEANS):
    """Two kinds of user, each with their own behavior policy."""
    behaviors = np.array([[0.6, 0.3, 0.1], [0.1, 0.2, 0.7]])[rng.integers(2, size=size)]
    arms = (rng.random((size, 1)) > behaviors.cumsum(axis=1)).sum(axis=1)
    chances = behaviors[np.arange(size), arms]
    return {"arm": arms, "reward": rng.normal(means[arms]), "propensity": chances}


def filled(plan, rng, means=MEANS, clicks=False):
    expected = means[plan.schedule["arm"].cast(int)]
    return plan.schedule.with_columns(
        reward=rng.binomial(1, expected) if clicks else rng.normal(expected)
    )


def column(selection, name):
    return selection.policies.sort(pl.col("policy").cast(int))[name].to_numpy()


def test_values_and_weights_follow_their_definitions():
    log = contextual_log(np.random.default_rng(0), 500)
    weights = POLICIES[:, log["arm"]] / log["propensity"]
    found = select(POLICIES, log)
    assert found.estimator == "snips"
    np.testing.assert_allclose(
        column(found, "value"), weights @ log["reward"] / weights.sum(axis=1)
    )
    np.testing.assert_allclose(column(found, "largest_weight"), weights.max(axis=1))
    effective = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    np.testing.assert_allclose(column(found, "effective_sample_size"), effective)
    ips = column(select(POLICIES, log, estimator="ips"), "value")
    np.testing.assert_allclose(ips, weights @ log["reward"] / 500)
    assert "biased" in select(POLICIES, log, estimator="arm_means").warnings[0]
    with pytest.raises(InputError, match="every behavior policy in full"):
        select(POLICIES, log, estimator="pooled")


def test_a_clustered_plan_is_estimated_as_in_the_simulation():
    plan = design(POLICIES, budget=301, clusters=2, design="barycenter")
    log = filled(plan, np.random.default_rng(1))
    arms, rewards = log["arm"].cast(int).to_numpy(), log["reward"].to_numpy()
    own = log["behavior"].to_numpy() == np.array(plan.behavior_names)[plan.clusters, None]
    terms = POLICIES[:, arms] * rewards
    mixture = plan.samples @ plan.behaviors / 301
    expected = {
        "ips": (terms / log["propensity"].to_numpy() * own).sum(axis=1) / own.sum(axis=1),
        "pooled": (terms / mixture[arms]).mean(axis=1),
        "arm_means": POLICIES @ [rewards[arms == arm].mean() for arm in range(3)],
    }
    for estimator, values in expected.items():
        np.testing.assert_allclose(
            column(select(POLICIES, log, plan=plan, estimator=estimator), "value"), values
        )
    np.testing.assert_allclose(
        column(select(POLICIES, log, estimator="pooled"), "value"), expected["pooled"]
    )
    assert select(POLICIES, log, plan=plan).estimator == "snips"
    by_context = np.stack([POLICIES, POLICIES[::-1]], axis=1)
    others = select(by_context, log.with_columns(context=0), plan=plan, estimator="ips")
    assert column(others, "value") == pytest.approx(
        (terms / log["propensity"].to_numpy()).mean(axis=1)
    )
    first = log.filter(behavior=plan.behavior_names[0])
    one_cluster = select(POLICIES, first, plan=plan, estimator="snips")
    assert one_cluster.policies["value"].null_count() == (plan.clusters == 1).sum()
    assert one_cluster.policies.filter(pl.col("value").is_null())["could_be_best"].all()


@pytest.mark.parametrize("estimator", FROM_TOTALS)
@pytest.mark.parametrize("kind", ["normal", "clicks", "finite"])
@pytest.mark.slow
def test_intervals_and_the_regret_bound_hold(estimator, kind):
    rng, runs = np.random.default_rng(2), 120
    means = MEANS / 5 if kind == "normal" else np.array([0.003, 0.008, 0.005])
    plan, truth = design(POLICIES, budget=150 if kind == "normal" else 1500), POLICIES @ means
    misses = np.zeros(5)
    for _ in range(runs):
        log = filled(plan, rng, means, clicks=kind != "normal")
        found = select(
            POLICIES, log, estimator=estimator, reward_range=(0, 1) if kind == "finite" else None
        )
        misses[:4] += (column(found, "lower") > truth) | (column(found, "upper") < truth)
        misses[4] += truth.max() - truth[int(found.best)] > (found.regret_bound or 0) and bool(
            found.regret_bound
        )
    assert misses.max() / runs <= 0.05 + 3 * math.sqrt(0.05 * 0.95 / runs)


@pytest.mark.slow
def test_adaptive_intervals_hold_for_policies_spread_over_many_rare_arms():
    """Each arm's mean is biased a little, and over a hundred arms that outgrows the noise."""
    rng, runs, missed = np.random.default_rng(0), 40, 0.0
    policies, rates = rng.dirichlet(np.full(100, 2.0), 10), rng.uniform(0.003, 0.007, 100)
    for run in range(runs):
        logs = []
        for _ in range(4):
            plan = design(policies, budget=8000, log=logs, seed=run)
            logs.append(filled(plan, rng, rates, clicks=True))
        found = select(policies, logs, estimator="arm_means").policies
        truth = policies[found["policy"].cast(int)] @ rates
        missed += ((found["lower"] > truth) | (found["upper"] < truth)).mean()
    assert missed / runs <= 0.05 + 2 * math.sqrt(0.05 * 0.95 / runs)


def test_intervals_are_no_wider_than_needed_on_plentiful_data():
    plan = design(POLICIES, budget=30_000)
    found = select(POLICIES, filled(plan, np.random.default_rng(3)))
    ideal = 2 * 1.96 * np.sqrt(POLICIES**2 @ (1 / (30_000 * plan.behaviors[0])))
    np.testing.assert_allclose(column(found, "upper") - column(found, "lower"), ideal, rtol=0.05)
    assert (found.best, found.regret_bound, found.warnings) == ("1", 0, [])
    assert found.policies["could_be_best"].to_list() == [True, False, False, False]


def test_the_regret_bound_allows_for_the_number_of_policies():
    def bound(count):
        log = {"arm": np.repeat(np.arange(count), 400), "reward": np.tile([-1.0, 1], 200 * count)}
        return select(np.eye(count), log).regret_bound / math.sqrt(2 / 400)

    assert bound(2) == pytest.approx(1.645, rel=0.02)
    # Dunnett's: the rivals share the leader's error. A tenth of the 5% goes to the screening.
    shared = norm.ppf((np.arange(2000) + 0.5) / 2000)
    held = (norm.cdf(math.sqrt(2) * bound(101) + shared) ** 100).mean()
    assert held == pytest.approx(0.955, abs=0.005)


@pytest.mark.parametrize("estimator", ["snips", "arm_means"])
def test_rewards_near_a_billion_keep_their_small_spread(estimator):
    log = contextual_log(np.random.default_rng(4), 2000)
    plain = select(POLICIES, log, estimator=estimator)
    moved = select(POLICIES, log | {"reward": 1e9 + log["reward"] / 100}, estimator=estimator)
    for name in ("value", "lower", "upper"):
        np.testing.assert_allclose(
            (column(moved, name) - 1e9) * 100, column(plain, name), atol=1e-3
        )


def test_an_ips_leader_made_by_the_offset_is_flagged():
    log = contextual_log(np.random.default_rng(5), 2000, MEANS + 1e4)
    found = select(POLICIES, log, estimator="ips")
    assert found.best != "1"
    assert found.regret_bound > 0.3
    assert any("noise in the weights" in warning for warning in found.warnings)


@pytest.mark.parametrize("reward", [0, 7.1])
def test_constant_rewards_support_no_conclusion_unless_the_range_is_known(reward):
    log = {"arm": np.arange(3000) % 3, "reward": np.full(3000, reward)}
    found = select(POLICIES, log)
    assert "cannot support a conclusion" in found.verdict
    assert found.regret_bound is None
    assert found.policies["lower"].is_null().all()
    assert found.policies["could_be_best"].all()
    bounded = select(POLICIES, log, reward_range=(0, 10))
    assert 0 < bounded.regret_bound < 1
    with pytest.raises(InputError, match="row 1, column 'reward'"):
        select(POLICIES, log, reward_range=(8, 10))


def test_mass_on_unseen_arms_is_shown_and_widens_or_withholds():
    rng = np.random.default_rng(6)
    found = select(POLICIES, {"arm": rng.integers(2, size=10**5), "reward": rng.random(10**5)})
    np.testing.assert_allclose(column(found, "unseen_mass"), POLICIES[:, 2])
    np.testing.assert_allclose(
        (column(found, "upper") - column(found, "lower"))[[0, 3]], [0.1, 0.3], atol=0.01
    )
    assert "cannot see" in column(found, "withheld")[2]
    assert column(found, "could_be_best")[2]


def test_propensities_at_odds_with_the_arms_played_are_flagged():
    log = contextual_log(np.random.default_rng(7), 3000)
    found = select(POLICIES, log | {"propensity": log["propensity"] / 3})
    assert any("do not fit the arms played" in warning for warning in found.warnings)


@settings(max_examples=25)
@given(policy_tables())
@pytest.mark.slow
def test_any_table_goes_round_the_loop(policies):
    rng = np.random.default_rng(0)
    plan = design(policies, budget=80, clusters=min(len(policies), 2))
    log = filled(plan, rng, rng.normal(size=policies.shape[1]))
    for estimator in FROM_TOTALS:
        found = select(policies, log, plan=plan, estimator=estimator)
        given = found.policies.drop_nulls("lower")
        assert given.select(pl.col("value").is_between("lower", "upper").all()).item()
        assert found.policies["withheld"].null_count() == len(given)
        assert (
            found.policies.row(0, named=True).items()
            >= {"policy": found.best, "could_be_best": True}.items()
        )


@pytest.mark.parametrize(
    ("name", "arms", "expected"),
    [
        ("men", 34, (0.003008626, 0.003189423, 655.71, 178.25)),
        ("women", 46, (0.007437578, 0.002373046, 2.08, 21739.13)),
    ],
)
def test_open_bandit_logs(name, arms, expected, shared_data):
    inputs = np.full((1, arms), 1 / arms), shared_data / "open-bandit" / f"bts-{name}.csv"
    names = {
        "arm_column": "item_id",
        "reward_column": "click",
        "propensity_column": "propensity_score",
    }
    found = select(*inputs, **names)
    values = (
        column(select(*inputs, **names, estimator="ips"), "value")[0],
        column(found, "value")[0],
    )
    assert values == pytest.approx(expected[:2], abs=1e-9)
    weights = found.policies["effective_sample_size", "largest_weight"].row(0)
    assert weights == pytest.approx(expected[2:], abs=0.005)
    assert ("cannot support a conclusion" in found.verdict) == (name == "women")
