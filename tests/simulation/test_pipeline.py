import json
import math

import numpy as np
import pytest

from cklpe.method.design.one_shot import minimax
from cklpe.method.theory.divergence import largest_weight
from cklpe.simulation.pipeline import run_seed
from tests.support import cell_of, compute

SMALL = "policies=40", "arms=20", "repeats=1"


def facts_of(*words):
    result = run_seed(cell_of(*SMALL, *words).settings, None, 0, [1000])
    values = result.facts.values | result.budget_facts[0].values
    return values, result.facts.reasons | result.budget_facts[0].reasons


@pytest.mark.parametrize(
    ("words", "given", "withheld"),
    [
        ("clusters=1", "n_bound n_bound_eta regret_bound sigma_bound_eta", "cluster_gap"),
        ("clusters=4", "n_bound n_bound_best_cluster gap_assumption_holds", "n_bound_eta"),
        ("estimator=snips", "sigma_c sigma_bound_eta", "n_bound n_bound_gap_free regret_bound"),
        ("design=minimax", "n_bound_gap_free", "n_bound regret_bound sigma_bound_eta"),
        ("allocation=weighted", "n_bound_gap_free", "n_bound regret_bound"),
        ("design=safe", "sigma_bound_safe sigma_bound_safe_sqrt_eta", "n_bound"),
        ("design=safe clusters=1", "sigma_bound_safe", "sigma_bound_safe_sqrt_eta"),
        ("design=adaptive clusters=1 estimator=pooled", "sigma_kl", "sigma_c n_bound_gap_free"),
        ("problem=lower_bound clusters=1 epsilon=0.001", "failure_exact failure_lower_bound", ""),
        ("problem=lower_bound clusters=1 epsilon=0.5", "", "failure_exact failure_lower_bound"),
    ],
)
@pytest.mark.slow
def test_a_bound_is_a_number_where_it_applies_and_else_nan_with_a_reason(words, given, withheld):
    values, reasons = facts_of(*words.split())
    assert {name for name, value in values.items() if math.isnan(value)} == set(reasons)
    assert set(withheld.split()) <= set(reasons)
    assert set(given.split()) <= set(values) - set(reasons)


def test_the_theorem_is_fed_the_right_quantities():
    values, _ = facts_of("problem=lower_bound", "policies=10", "clusters=2", "problem.r_star=3")
    assert values["cluster_gap"] == pytest.approx(0.8 * 8 / 90)
    assert values["n_bound"] == pytest.approx(2 * 2 * 9 * math.log(16 / 0.05) / 0.02**2)
    assert (values["gap_assumption_holds"], values["clustering_helps"]) == (1, 1)


@pytest.mark.parametrize(
    "method",
    [
        "clusters=1",
        "clusters=auto estimator=snips",
        "clusters=1 design=adaptive estimator=arm_means",
        "clusters=1 design=halving",
    ],
)
def test_one_policy_on_two_arms_has_no_regret(method, tmp_path):
    result = compute(
        cell_of("policies=1", "arms=2", "seeds=2", "budgets=[5]", *method.split()), tmp_path
    )
    assert {point["regret"] for point in result.curve} == {0}
    assert result.metrics["n_empirical"] == result.metrics["sigma_kl"] == 1


@pytest.mark.parametrize(
    "problem",
    [
        "problem=random policies=60 arms=30 budgets=[800]",
        "problem=random policies=60 arms=30 problem.noise=bernoulli epsilon=1e-4 budgets=[60000]",
        "problem=random policies=20 arms=600 problem.logit_std=3 budgets=[300]",
    ],
    ids=["gaussian", "rare clicks", "more arms than a batch has samples"],
)
@pytest.mark.slow
def test_adaptive_beats_minimax_which_beats_the_paper(problem):
    def regrets(*method):
        cell = cell_of(
            *problem.split(), "clusters=1", "repeats=60", "problem.resample=true", *method
        )
        runs = [run_seed(cell.settings, None, seed, cell.config["budgets"]) for seed in range(25)]
        return np.array([run.regrets.mean() for run in runs])

    one_shot = regrets("design=minimax", "estimator=arm_means")
    adaptive_gain = one_shot - regrets("design=adaptive", "estimator=arm_means")
    assert adaptive_gain.mean() > 2 * adaptive_gain.std() / 5
    assert one_shot.mean() < regrets().mean()


@pytest.mark.parametrize("estimator", ["ips", "arm_means"])
def test_halving_finds_the_best_with_enough_samples(estimator):
    words = "problem=three_arm policies=9 clusters=1 design=halving"
    result = run_seed(
        cell_of(*words.split(), f"estimator={estimator}").settings, None, 0, [36, 10**6]
    )
    assert result.regrets[0].mean() > 0
    assert not result.picks[1].any()


@pytest.mark.parametrize("name", ["grouped", "per_policy", "lone_best", "unstructured", "captions"])
def test_shared_instances_match_the_reference(name, shared_data, tmp_path):
    folder = shared_data / "instances" / name
    reference = json.loads((folder.parent / "reference.json").read_text())[name]
    files = f"problem.policies={folder}/policies.parquet", f"problem.rewards={folder}/rewards.csv"
    for clusters, expected in reference["ips"].items():
        effort = "budgets=[300,1200,6000]", "seeds=5", "repeats=1000", "search_limit=0"
        cell = cell_of("problem=files", *files, clusters, *effort)
        result = compute(cell, tmp_path)
        assert result.metrics["sigma_kl"] == pytest.approx(reference["sigma_kl"], abs=1e-6)
        assert result.metrics["sigma_c"] == pytest.approx(expected["sigma_c"], abs=1e-6)
        assert result.metrics["best_value"] == pytest.approx(reference["best_value"], abs=1e-6)
        for point in result.curve:
            known = expected[f"n={point['budget']}"]
            assert abs(point["regret"] - known["regret"]) < 4 * math.hypot(
                point["regret_se"], known["se"]
            )
    policies = cell.built.problem.policies
    assert largest_weight(policies, minimax(policies)) == pytest.approx(reference["sigma_minimax"])


def test_thousands_of_real_arms(shared_data, tmp_path):
    import polars as pl

    rewards = shared_data / "captions" / "contest-540-rewards.csv"
    arms = pl.read_csv(rewards)["arm"].unique(maintain_order=True).to_list()
    table = np.random.default_rng(0).dirichlet(np.full(len(arms), 0.002), 30)
    pl.DataFrame(table, schema=arms).with_row_index("policy").write_parquet(tmp_path / "p.parquet")
    words = "problem=files clusters=3 budgets=[100,100000] seeds=2 repeats=20 search_limit=0"
    cell = cell_of(
        *words.split(), f"problem.policies={tmp_path}/p.parquet", f"problem.rewards={rewards}"
    )
    few, many = compute(cell, tmp_path).curve
    assert cell.params["arms"] == 4475
    assert many["regret"] < few["regret"] - 3 * few["regret_se"]
