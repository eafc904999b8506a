"""`cklpe next` and `find_best`."""

import json
import re
import tempfile

import numpy as np
import polars as pl
import pytest
from filelock import FileLock

from benchmarks import context_logs
from cklpe import InputError, find_best
from cklpe.cli import main
from cklpe.method import loop
from cklpe.method.data import Data
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.policies import Probabilities
from cklpe.tables.plans.batch_folders import BatchFolder

POLICIES = np.array([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.4, 0.3, 0.3]])
MEANS = np.array([0.0, 1.0, 0.5])


class Shop:
    """Gives normal rewards, and remembers all that it was paid for."""

    def __init__(self, fail_after=np.inf):
        self.rng, self.fail_after, self.rewards = np.random.default_rng(0), fail_after, []

    def __call__(self, schedule):
        for arm in schedule["arm"].cast(int):
            if len(self.rewards) >= self.fail_after:
                raise ConnectionError("the shop is down")
            self.rewards.append(self.rng.normal(MEANS[arm]))
            yield self.rewards[-1]


@pytest.mark.parametrize(("minimize", "best"), [(False, "1"), (True, "0")])
def test_it_stops_with_the_best(minimize, best, capsys):
    found = find_best(POLICIES, shop := Shop(), epsilon=0.05, minimize=minimize, progress=True)
    assert (found.best, found.done, found.samples) == (best, True, len(shop.rewards))
    assert found.regret_bound <= 0.05
    assert found.warnings == []
    assert f"{found.samples}/{found.samples}" in capsys.readouterr().err


@pytest.mark.parametrize("contexts", [1, 3])
def test_the_bare_loop_takes_the_decisions_that_the_folder_records(contexts, tmp_path):
    table = np.stack([np.roll(POLICIES, shift, axis=0) for shift in [0, 0, 1][:contexts]], axis=1)
    found = find_best(table, Shop(), epsilon=0.05, out=tmp_path)
    folder = BatchFolder(tmp_path)
    batches = enumerate(folder.plans(), start=1)

    def replay(data, batch):
        number, plan = next(batches)
        assert batch.size == plan.budget
        np.testing.assert_allclose(
            batch.behavior.chances * contexts, plan.logging_policy["probability"]
        )
        rows = pl.read_csv(folder.schedule(number))
        places = rows["arm"] + (3 * rows["context"] if contexts > 1 else 0)
        return loop.rows_of(data, batch.behavior, places.to_numpy(), rows["reward"].to_numpy())

    goal = loop.Goal(0.05, 0.05, ESTIMATORS[found.estimator])
    *_, look = loop.run(Data(Probabilities(table), loop.no_samples()), goal, replay)
    assert (look.samples, str(look.standing.leader)) == (found.samples, found.best)
    assert max(look.standing.regret_bound, 0) == pytest.approx(found.regret_bound)


@pytest.mark.parametrize("with_out", [False, True])
@pytest.mark.slow
def test_what_was_paid_for_is_kept_and_never_asked_again(with_out, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    whole, shop = find_best(POLICIES, Shop(), epsilon=0.05), Shop(fail_after=47)
    with pytest.raises(ConnectionError) as raised:
        find_best(POLICIES, shop, epsilon=0.05, out=tmp_path / "run" if with_out else None)
    out, shop.fail_after = re.search(r"out='(.*)'", raised.value.__notes__[0])[1], np.inf
    resumed = find_best(POLICIES, shop, epsilon=0.05, out=out)
    assert resumed.samples == whole.samples == len(shop.rewards)
    np.testing.assert_allclose(resumed.policies["value"], whole.policies["value"])
    assert find_best(POLICIES, Shop(fail_after=0), epsilon=0.05, out=out).done


def test_at_the_budget_it_gives_the_leader_and_says_so():
    found = find_best(POLICIES, Shop(), epsilon=0.001, budget=75)
    assert (found.samples, found.done) == (75, False)
    assert found.verdict.startswith("The budget of 75 samples is spent. Not done.")


@pytest.mark.parametrize(
    ("collect", "message", "kept"),
    [
        (lambda rows: [1.5] * 3, "returned 3 rewards for 20 rows", 3),
        (lambda rows: [1.5] * 19 + ["oops"], "returned 'oops' for row 19", 19),
        (lambda rows: None, "returned a NoneType", 0),
    ],
)
def test_bad_rewards_are_named_and_kept(collect, message, kept, tmp_path):
    with pytest.raises(InputError, match=message):
        find_best(POLICIES, collect, epsilon=0.1, out=tmp_path)
    assert (
        "".join(path.read_text() for path in tmp_path.glob("*/returned.txt")).count("1.5") == kept
    )


@pytest.mark.parametrize("reward", [0, 7.5])
def test_it_stops_on_constant_rewards(reward):
    found = find_best(POLICIES, lambda rows: [reward] * len(rows), epsilon=0.05)
    assert found.done
    assert found.samples > 1000  # a rare click would have shown by then


@pytest.mark.parametrize("policies", [POLICIES[:1], POLICIES[[0, 0]], np.eye(3)[[0, 1]]])
def test_it_stops_on_exact_ties(policies):
    rng = np.random.default_rng(0)
    assert find_best(policies, lambda rows: rng.normal(size=len(rows)), epsilon=0.3).done


def test_a_range_gives_a_proved_stop():
    rng = np.random.default_rng(0)
    found = find_best(
        POLICIES,
        lambda rows: rng.random(len(rows)) < MEANS[rows["arm"].cast(int)] * 0.8,
        epsilon=0.05,
        reward_range=(0, 1),
    )
    assert (found.best, found.done, found.finite_sample) == ("1", True, True)


@pytest.mark.parametrize("choose", [False, True])
@pytest.mark.slow
def test_contexts(choose, tmp_path):
    world, rng = context_logs.World(), np.random.default_rng(0)
    features, shares = context_logs.segments(15)

    def collect(rows):
        return rng.binomial(
            1, world.means(features)[rows["context"].cast(int), rows["arm"].cast(int)]
        )

    options = {
        "epsilon": 0.04,
        "contexts": {"context": range(15), "share": shares},
        "out": tmp_path,
    }
    found = find_best(world.policies(features), collect, choose_contexts=choose, **options)
    values = world.values(features, shares)
    assert (found.done, found.estimator) == (True, "dr")
    assert values.max() - values[int(found.best)] <= 0.04
    assert (
        find_best(world.policies(features), Shop(fail_after=0), **options).samples == found.samples
    )


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `cklpe next`, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    pl.DataFrame(POLICIES, schema=list("012")).with_row_index("policy").write_csv("policies.csv")

    def run(*words, code=0):
        assert main(["next", "policies.csv", "loop", "--epsilon", "0.05", *words]) == code
        return "".join(capsys.readouterr())

    return run


def fill(path, shop, rows=None):
    schedule = pl.read_csv(path, infer_schema=False)
    rewards = list(shop(schedule[:rows]))
    schedule.with_columns(
        reward=pl.Series(rewards + [None] * (len(schedule) - len(rewards)))
    ).write_csv(path)


def files(tmp_path):
    return {path: path.read_bytes() for path in (tmp_path / "loop").rglob("*.*") if path.is_file()}


@pytest.mark.slow
def test_next_leads_to_the_verdict_of_find_best_and_repeats_nothing(run, tmp_path):
    shop = Shop()
    while schedule := (found := json.loads(run("--json")))["schedule"]:
        before = files(tmp_path)
        assert schedule in run()
        assert files(tmp_path) == before
        fill(schedule, shop)
    assert found["samples"] == find_best(POLICIES, Shop(), epsilon=0.05).samples
    assert run().startswith("Done. Policy 1")


def test_a_half_filled_batch_waits_unless_told(run):
    run("--batch", "40")
    fill("loop/batch-001/schedule.csv", Shop(), 25)
    assert "still has 15 blank rewards" in run()
    for _ in range(2):
        assert "loop/batch-002/schedule.csv" in run("--blank-reward", "zero")
    fill("loop/batch-002/schedule.csv", Shop(), 2)
    assert json.loads(run("--json"))["samples"] == 40


def test_changed_policies_keep_the_samples(run):
    run("--minimize")
    fill("loop/batch-001/schedule.csv", Shop())
    pl.DataFrame({"policy": ["x", "y"], "0": [1, 0], "3": [0, 1]}).write_csv("policies.csv")
    printed = run()
    assert "policies have changed" in printed
    assert "20 samples so far" in printed
    assert 3 in pl.read_csv("loop/batch-002/schedule.csv")["arm"]
    assert json.loads(run("--json"))["minimize"]


def test_options_that_would_spoil_the_result_are_refused_before_any_batch(run, tmp_path):
    assert "lowest reward" in run("--reward-range", "3", "1", code=2)
    assert not (tmp_path / "loop").exists()
    (tmp_path / "contexts.csv").write_text("context,share\na,0.9\nb,0.1")
    run("--contexts", "contexts.csv")
    assert "Give --contexts again" in run(code=2)


def test_a_killed_run_a_rival_run_and_a_lost_batch(run, tmp_path):
    (tmp_path / "loop/.batch.part").mkdir(parents=True)
    (tmp_path / "loop/.batch.part/schedule.csv").write_text("arm,rew")
    assert "batch-001" in run()
    with FileLock(tmp_path / "loop/.lock"):
        assert "Another cklpe" in run(code=2)
    (tmp_path / "loop/batch-001").rename(tmp_path / "loop/batch-002")
    assert "batch-001/schedule.csv is missing" in run(code=2)


def test_a_service_may_save_its_own_log_over_the_schedule(run):
    pl.DataFrame({"context": ["a", "b"], "x": [0, 1], "y": [1, 1]}).write_csv("policies.csv")
    rng = np.random.default_rng(0)
    for batch in (1, 2):
        assert "Serve about" in run()
        table = pl.read_csv(f"loop/batch-00{batch}/logging_policy.csv")
        log = table[rng.choice(len(table), 50, p=table["probability"] / 2), ["context", "arm"]]
        log.with_columns(reward=rng.normal(size=50)).write_csv(f"loop/batch-00{batch}/schedule.csv")
    assert json.loads(run("--json"))["samples"] == 100


def test_every_batch_has_a_name_of_its_own_even_with_the_same_behavior(tmp_path):
    find_best(
        np.eye(2), lambda rows: [1.0] * len(rows), epsilon=0.01, batch=10, budget=30, out=tmp_path
    )
    names = [plan.behavior_names[0] for plan in BatchFolder(tmp_path).plans()]
    assert [name.rpartition("_")[2] for name in names] == ["1", "2", "3"]
