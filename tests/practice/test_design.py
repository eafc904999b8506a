import csv
import json
import re

import numpy as np
import polars as pl
import pytest

from cklpe import InputError, design, select
from cklpe.practice.arguments import DESIGN_NAMES

POLICIES = np.array([[0.8, 0.2, 0], [0.2, 0.8, 0], [0, 0.2, 0.8]])


def fill(path, reward=lambda place, row: place % 7):
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(row | {"reward": reward(place, row)} for place, row in enumerate(rows))
    return rows


def test_the_default_is_minimax_in_random_order():
    plan = design(POLICIES, budget=300)
    assert (plan.design, plan.largest_weight) == ("minimax", pytest.approx(2.4))
    assert np.abs(plan.schedule["arm"].unique_counts().to_numpy() - 100).max() <= 2
    assert plan.schedule["arm"][:30].n_unique() == 3
    assert plan.schedule["reward"].is_null().all()
    assert not plan.schedule.equals(design(POLICIES, budget=300, seed=1).schedule)


@pytest.mark.parametrize("name", DESIGN_NAMES)
def test_every_design_spends_the_budget(name):
    plan = design(POLICIES, budget=101, design=name, clusters=1 if name == "adaptive" else "auto")
    assert len(plan.schedule) == plan.budget == 101


def test_epsilon_and_budget_decide_each_other():
    # Two pure policies: the difference has variance 4·s²/n, and one one-sided test is needed.
    plan = design(np.eye(2), epsilon=0.1, noise_sd=3)
    assert plan.budget == pytest.approx(4 * 9 * 1.644854**2 / 0.01, abs=1)
    assert design(np.eye(2), budget=plan.budget, noise_sd=3).epsilon == pytest.approx(0.1, rel=1e-3)


def test_a_further_batch_goes_to_the_close_pair():
    first = design(np.eye(4), budget=400)
    means = np.array([1, 1.02, -2, -2])[first.schedule["arm"].cast(int)]
    log = first.schedule.with_columns(reward=np.random.default_rng(0).normal(means))
    second = design(np.eye(4), budget=400, log=log)
    assert second.design == "adaptive"
    assert second.behaviors[0, :2].sum() > 0.9
    assert second.noise_sd == pytest.approx(1, abs=4 / (2 * 400) ** 0.5)


def test_hostile_names_stay_text_and_survive_the_round_trip(tmp_path):
    arms = ["=SUM(A1)", "'=SUM(A1)", "<script>", '@a,"b"', "-1", "+x", "é\n2"]
    policies = pl.DataFrame(np.eye(7), schema=arms).with_columns(policy=pl.Series(arms))
    plan = design(policies, budget=700)
    plan.save(tmp_path)
    order = plan.schedule["arm"].to_list()
    rows = fill(tmp_path / "schedule.csv", lambda place, _: arms.index(order[place]))
    assert {row["arm"] for row in rows if row["arm"][0] in "=+-@"} == {"-1"}
    found = select(policies, tmp_path / "schedule.csv", plan=tmp_path)
    assert found.policies["policy"].to_list() == arms[::-1]


def test_nothing_is_overwritten_unasked_and_a_filled_schedule_never(tmp_path):
    plan = design(POLICIES, budget=30)
    plan.save(tmp_path)
    with pytest.raises(InputError, match="already exists"):
        plan.save(tmp_path)
    plan.save(tmp_path, overwrite=True)
    assert not (tmp_path / "replaced-1").exists()
    fill(tmp_path / "schedule.csv")
    plan.save(tmp_path, overwrite=True)
    aside = tmp_path / "replaced-1"
    assert select(POLICIES, aside / "schedule.csv", plan=aside).samples == 30


def test_a_log_is_checked_against_its_plan():
    plan = design(POLICIES, budget=60, design="barycenter")
    log = plan.schedule.with_columns(reward=np.arange(60.0))
    exact = select(POLICIES, log, plan=plan, estimator="ips").policies
    for loose in (log.with_columns(pl.col("propensity").round(3)), log["arm", "reward"]):
        assert select(POLICIES, loose, plan=plan, estimator="ips").policies.equals(exact)
    wrong = log.with_columns(log["propensity"].clone().scatter(41, 0.9))
    with pytest.raises(InputError, match=r"row 42, column 'propensity': 0.9 is at odds"):
        select(POLICIES, wrong, plan=plan)
    with pytest.raises(InputError, match="not a behavior policy of the plan"):
        select(POLICIES, log, plan=design(POLICIES, budget=60))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"format_version": 1000}, "newer cklpe"),
        ({"behaviors": [[1, 1, 1]]}, "damaged"),
        ({"arms": 3}, "damaged"),
    ],
)
def test_unreadable_plans(edit, message, tmp_path):
    design(POLICIES, budget=9).save(tmp_path)
    (tmp_path / "plan.json").write_text(
        json.dumps(json.loads((tmp_path / "plan.json").read_text()) | edit)
    )
    with pytest.raises(InputError, match=message):
        select(POLICIES, {"arm": [0], "reward": [1]}, plan=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give --budget"),
        ({"budget": 0}, "whole number"),
        ({"budget": 1.5}, "whole number"),
        ({"budget": 9, "epsilon": 0.1}, "Give one of them"),
        ({"epsilon": -1}, "above 0"),
        ({"epsilon": 1e-300}, "Raise --epsilon"),
        ({"budget": 9, "clusters": 4}, "more than the 3 policies"),
        ({"budget": 2, "clusters": 3}, "samples of the budget"),
        ({"budget": 9, "design": "minmax"}, "Did you mean 'minimax'"),
        ({"budget": 9, "design": "safe", "log": "x.csv"}, "does not use a log"),
        ({"budget": 9, "uniform_share": 0.1}, "--design safe"),
        ({"budget": 10**9}, "past the limit"),
    ],
)
def test_bad_arguments(options, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        design(POLICIES, **options).save(tmp_path / "plan")
    assert not list(tmp_path.iterdir())
