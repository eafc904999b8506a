"""`design` for policies that depend on the context, and `select` on what it planned."""

import numpy as np
import polars as pl
import pytest

from benchmarks import context_logs
from cklpe import InputError, design, select
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.practice.arguments import DESIGN_NAMES
from cklpe.tables.plans.plan import read_plan

WORLD = context_logs.World()
FEATURES, SHARES = context_logs.segments(20)
POLICIES, MEANS = WORLD.policies(FEATURES), WORLD.means(FEATURES)
CONTEXTS = {"context": np.arange(20), "share": SHARES}


def as_array(plan):
    rows, table = plan.logging_policy, np.zeros((20, 4))
    table[rows["context"].cast(int), rows["arm"].cast(int)] = rows["probability"]
    return table


def filled(plan, seed=0):
    expected = MEANS[plan.schedule["context"].cast(int), plan.schedule["arm"].cast(int)]
    return plan.schedule.with_columns(reward=np.random.default_rng(seed).binomial(1, expected))


def test_the_default_mixes_disagreement_with_a_tenth_of_minimax():
    plan = design(POLICIES, contexts=CONTEXTS, budget=100)
    spread, peak = POLICIES.std(axis=0), POLICIES.max(axis=0)
    expected = 0.9 * spread / spread.sum(1, keepdims=True) + 0.1 * peak / peak.sum(1, keepdims=True)
    assert plan.design == "disagreement"
    np.testing.assert_allclose(as_array(plan), expected)
    assert plan.largest_weight == pytest.approx((peak / expected).max())


def test_chosen_contexts_are_normalised_over_all_pairs():
    plan = design(POLICIES, contexts=CONTEXTS, budget=5000, design="minimax", choose_contexts=True)
    mass, counts = SHARES[:, None] * POLICIES.max(axis=0), np.zeros((20, 4))
    np.add.at(counts, (plan.schedule["context"].cast(int), plan.schedule["arm"].cast(int)), 1)
    assert (counts >= np.floor(5000 * mass / mass.sum())).all()
    assert plan.schedule["context_weight"].mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("choose", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"design": name} for name in DESIGN_NAMES]
    + [{"design": "barycenter", "clusters": 3, "clustering": name} for name in CLUSTERINGS]
    + [{"clusters": "auto", "allocation": "weighted"}],
)
@pytest.mark.slow
def test_every_plan_is_stored_whole_and_leads_to_the_true_values(options, choose, tmp_path):
    plan = design(POLICIES, contexts=CONTEXTS, budget=3000, choose_contexts=choose, **options)
    plan.save(tmp_path)
    stored, truth = read_plan(tmp_path), WORLD.values(FEATURES, SHARES)
    np.testing.assert_allclose(as_array(stored), as_array(plan))
    np.testing.assert_allclose(as_array(plan).sum(axis=1), 1)
    if not choose:
        np.testing.assert_allclose(stored.probabilities(POLICIES), as_array(plan), atol=1e-12)
    log = filled(plan)
    full = select(POLICIES, log, contexts=CONTEXTS)
    bare = select(POLICIES, log["context", "arm", "reward"], contexts=CONTEXTS, plan=tmp_path)
    np.testing.assert_allclose(bare.policies["value"], full.policies["value"])
    table = full.policies.sort("policy")
    assert full.doubts == []
    assert ((table["value"] - truth).abs() < table["upper"] - table["lower"]).all()


def test_picks_are_planned_as_their_probabilities_are_and_serve_new_contexts():
    picks = POLICIES.argmax(axis=2)
    table = {"context": [f"c{x}" for x in range(20)]} | {
        f"p{i}": [f"a{a}" for a in row] for i, row in enumerate(picks)
    }
    plan = design(table, budget=100)
    dense = design(np.eye(4)[picks], budget=100).logging_policy
    assert sorted(plan.logging_policy["probability"]) == pytest.approx(sorted(dense["probability"]))
    chances = dict(zip(plan.arms, plan.probabilities(["a1"] * 5 + ["a2"]), strict=True))
    assert chances == pytest.approx({"a0": 0, "a1": 0.5, "a2": 0.5, "a3": 0})
    with pytest.raises(InputError, match="6 policies"):
        plan.probabilities([[0.5, 0.5]])


def test_a_further_batch_goes_to_where_the_leaders_differ():
    picks = np.array([[0, 0, 0, 0], [0, 0, 0, 1], [1, 1, 1, 0]])
    first = design(np.eye(2)[picks], budget=800, choose_contexts=True)
    context, arm = (first.schedule[name].cast(int).to_numpy() for name in ("context", "arm"))
    log = first.schedule.with_columns(
        reward=np.random.default_rng(0).normal(-3.0 * arm * (context < 3))
    )
    second = design(np.eye(2)[picks], budget=800, choose_contexts=True, log=log)
    assert (second.schedule["context"] == "3").mean() > 0.75


def test_a_log_is_checked_against_its_plan():
    plan = design(POLICIES, contexts=CONTEXTS, budget=200)
    log = filled(plan)
    with pytest.raises(InputError, match="at odds with the plan"):
        select(POLICIES, log.with_columns(propensity=0.25), plan=plan)
    with pytest.raises(InputError, match="not a behavior policy of the plan"):
        select(POLICIES, log, plan=design(POLICIES, budget=200, design="minimax"))
    with pytest.raises(InputError, match="these policies do not"):
        select(POLICIES[:, 0], log, plan=plan)


def test_hostile_contexts_stay_text_in_csv_and_exact_in_parquet(tmp_path):
    rules = {"context": ["=1+1", "b"], "x": ["a", "b"], "y": ["b", "b"]}
    design(rules, budget=50, choose_contexts=True).save(tmp_path)
    assert set(pl.read_csv(tmp_path / "logging_policy.csv")["context"]) == {"'=1+1", "b"}
    assert set(pl.read_parquet(tmp_path / "logging_policy.parquet")["context"]) == {"=1+1", "b"}
    log = pl.read_csv(tmp_path / "schedule.csv").with_columns(reward=np.arange(50.0))
    assert select(rules, log, plan=tmp_path).samples == 50


def test_a_schedule_made_for_other_shares_needs_its_plan():
    plan = design(POLICIES, budget=20_000, choose_contexts=True)
    assert "other shares" in select(POLICIES, filled(plan), contexts=CONTEXTS).verdict
    table = select(POLICIES, filled(plan), contexts=CONTEXTS, plan=plan, estimator="ips").policies
    errors = table.sort("policy")["value"] - WORLD.values(FEATURES, SHARES)
    weights = SHARES[plan.schedule["context"].cast(int)] * 20 * plan.schedule["context_weight"]
    assert (errors.abs() < 4 * 0.5 / table["effective_sample_size"].min() ** 0.5).all()
    assert table["largest_weight"].max() <= (weights / plan.schedule["propensity"]).max() * 1.0001


def test_further_batches_that_mirror_each_other_get_their_own_names():
    """The rival that is far behind differs in one context, or in the other."""
    policies = np.eye(2)[np.array([[0, 0], [1, 0], [0, 1]])] * 0.5 + 0.25

    def name(settled):
        rows = [
            (x, a, noise - 9 * a * (x == settled))
            for x in (0, 1)
            for a in (0, 1)
            for noise in (-1, 1)
        ]
        log = pl.DataFrame(rows * 50, schema=["context", "arm", "reward"], orient="row")
        return design(
            policies, budget=100, log=log.with_columns(propensity=0.5), choose_contexts=True
        ).behavior_names

    assert name(0) != name(1)
