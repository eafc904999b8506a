"""What a verdict says that it rests on; and the plain A/B test, which needs no policies."""

import json
import re

import numpy as np
import polars as pl
import pytest

from benchmarks import untitled_logs
from cklpe import InputError, design, find_best, select
from cklpe.cli import main
from tests.support import assert_doubted, assert_quiet

TWO = np.eye(2)


@pytest.fixture
def log(rng):
    arms = np.arange(600) % 2
    return {"arm": arms, "reward": rng.normal(arms)}


def starts(found):
    return [line.split()[0] for line in found.assumptions]


def test_only_those_that_apply_are_given(log):
    assert starts(select(TWO, log)) == ["Chance", "The", "No"]
    assert starts(select(log)) == ["Chance", "No"]
    assert starts(select(log, reward_range=(-9, 9))) == ["Chance"]
    assert starts(select(log | {"reward": 1 * (log["reward"] > 0)})) == ["Chance"]
    plan = design(TWO, budget=600)
    assert starts(select(TWO, plan.schedule.with_columns(reward=log["reward"]), plan=plan)) == [
        "No"
    ]


def test_the_unseen_outcome_is_one_that_would_close_the_gap(log):
    found = select(log)
    once_in, size = map(float, re.findall(r"\d+(?:\.\d+)?", found.assumptions[-1]))
    assert once_in == 300 / 3
    assert size / once_in == pytest.approx(np.ptp(found.policies["value"].to_numpy()), rel=0.05)


def test_a_loop_that_missed_a_rare_prize_says_what_would_overturn_it(rng):
    def collect(schedule):
        return (schedule["arm"] == "0").to_numpy() * rng.uniform(0, 2, len(schedule))

    found = find_best(TWO, collect, epsilon=0.25)
    assert found.done
    assert "would overturn this" in found.assumptions[-1]


def test_values_are_said_to_be_per_row(rng):
    users = np.repeat(np.arange(200), np.tile([2, 6], 100))
    log = {"arm": users % 2, "reward": rng.normal(2 - users % 2), "k0": users}
    found = select(log, unit_column="k0")
    assert found.best == "0"
    assert "per row, not per" in found.assumptions[-1]
    assert "By total per 'k0', '1' would lead" in found.assumptions[-1]


@pytest.mark.slow
def test_they_stand_under_the_verdict_in_the_json_and_on_the_page(rng, tmp_path, capsys):
    log = pl.DataFrame(untitled_logs.repeated_items(rng, 40, 3, dealt="by item").log)
    log.rename({"k0": "<b>"}).write_csv(path := tmp_path / "log.csv")
    assert main(["select", str(path), "--json"]) == 0
    lines = json.loads(capsys.readouterr().out)["assumptions"]
    assert main(["select", str(path), "--html", str(tmp_path / "page.html")]) == 0
    assert capsys.readouterr().out.splitlines()[2:5] == [f"- {line}" for line in lines]
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<li>Values are means per row" in page
    assert "&#39;&lt;b&gt;&#39;" in page


def test_each_arm_of_a_log_alone_is_a_policy(rng):
    arms = rng.choice(["old", "Old ", "new", "10", "9"], 400)
    log = pl.DataFrame({"arm": arms, "reward": rng.normal(arms == "new")})
    found = select(log, baseline="old")
    names = found.policies["policy"].sort().to_list()
    policies = {"policy": names} | dict(zip(names, np.eye(4), strict=True))
    expected = select(policies, log, baseline="old").policies
    assert found.policies["policy"].equals(expected["policy"])
    columns = ["value", "lower", "upper", "lift_lower"]
    np.testing.assert_allclose(found.policies[columns], expected[columns])
    assert select(log=[log[:150], log[150:]]).verdict == found.verdict


def test_several_files_need_no_policies_either(log, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("monday.csv", "tuesday.csv")]
    for path, part in zip(paths, pl.DataFrame(log).iter_slices(300), strict=True):
        part.write_csv(path)
    assert main(["select", *paths]) == 0
    assert "on 600 samples" in capsys.readouterr().out
    with pytest.raises(InputError, match="No log was given"):
        select(TWO)


@pytest.mark.parametrize("slip", ["old.", "**old**", "<b>old</b>&nbsp;", "\x1b[1mold", "old\nx"])
def test_an_arm_that_picked_up_markup_is_doubted(slip):
    log = {"arm": ["old", "new", slip] * 20, "reward": np.arange(60) % 3 + np.arange(60) % 2}
    assert_doubted(select(log), f"{slip!r} and 'old' were taken as two arms")


def test_neither_a_fence_nor_illegible_text_is_an_arm(tmp_path):
    (tmp_path / "log").write_text("```csv\narm,reward\nC,1\nC++,2\n```\n")
    found = select(tmp_path / "log")
    assert (found.policies["policy"].to_list(), found.doubts) == (["C++", "C"], [])
    (tmp_path / "log").write_bytes("arm,reward\n窖扁诞簇,1\nb,2\n".encode("gbk"))
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        select(tmp_path / "log")


def test_a_totals_row_is_no_arm():
    with pytest.raises(InputError, match="totals row"):
        select({"arm": ["a", "b", "Total"], "reward": [1, 2, 3], "sent": [9, 9, 18]})


def test_a_plain_title_needs_values_that_bear_it_out(rng):
    arms = np.arange(400) % 2
    ratings = {"arm": arms, "reward": rng.integers(1, 5, 400) + arms}
    plays = rng.integers(5, 40, 400) * (1 + 4 * arms)
    assert select(ratings | {"plays": plays}).policies.equals(select(ratings).policies)
    listens = {"arm": arms, "reward": rng.binomial(plays, 0.3 - 0.1 * arms), "plays": plays}
    assert select(listens).samples == plays.sum()

    scores = rng.uniform(0.2, 0.8, 400)
    for title in ("probability", "context_weight"):
        assert select(
            ratings | {title: scores / (1 + 9 * (title != "probability"))}
        ).policies.equals(select(ratings).policies)


def test_a_few_ratings_are_too_steady_to_be_successes(rng):
    arms = np.arange(60) % 2
    log = {"arm": arms, "reward": rng.integers(2, 4, 60) + arms, "plays": 20 + 80 * arms}
    assert_doubted(found := select(log), "'plays'")
    assert found.samples == 60


def test_totals_in_a_file_for_each_arm_are_weighed_together(rng):
    sizes = [rng.poisson(mean, 14) for mean in (9000, 3000)]
    logs = [
        {"arm": np.full(14, arm), "reward": rng.binomial(sizes[arm], rate), "n": sizes[arm]}
        for arm, rate in enumerate([0.02, 0.03])
    ]
    assert_doubted(select(log=logs), "--trials-column n")


def test_titles_alone_raise_no_doubt(rng, log):
    body = 70 + 8 * (log["reward"] - log["arm"]) + rng.normal(0, 9, 600)
    found = select(log | {"no": rng.integers(2, size=600), "wt82": body})
    assert_quiet(found)
    assert found.warnings == []


def test_a_heavy_tail_is_doubted_only_if_it_could_close_the_gap(rng):
    log = untitled_logs.far_behind(rng).log
    found = select(log)
    assert_quiet(found)
    assert "tail too heavy" in found.warnings[0]
    assert_doubted(select(log | {"reward": log["reward"] * (1 + 99 * log["arm"])}), "too heavy")


def test_high_rewards_of_a_rare_context_are_no_tail(rng):
    contexts = 1 * (np.arange(2000) < 12)
    log = {"context": contexts, "arm": np.arange(2000) % 2}
    log["reward"] = rng.normal(1, 0.2, 2000) * (5 + 300 * contexts)
    assert "tail" not in " ".join(select(log, context_column="context").warnings)
