"""What earlier releases wrote must keep opening. Add a folder per format version; edit none."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import cklpe
from cklpe.cli import main
from cklpe.sweep.execution.shards import decode
from cklpe.sweep.tracking.local_store import follow_move
from cklpe.tables.plans.plan import read_plan
from cklpe.tables.sweep_results import read_results, write_summary
from tests.launching import RELEASED, released_project
from tests.support import cell_of, compute

V1 = Path(__file__).parent / "stored" / "v1"


def test_a_plan_still_serves_its_schedule():
    schedule = V1 / "plan" / "schedule.csv"
    found = cklpe.select(V1 / "policies.csv", schedule, plan=V1 / "plan", estimator="ips")
    # This policy is a cluster of its own, so its value is the mean of that cluster's rewards.
    own = pl.read_csv(schedule).filter(pl.col("behavior").str.ends_with("_2"))["reward"]
    assert found.policies.filter(policy="loyalty")["value"].item() == pytest.approx(own.mean())


def test_a_sweep_still_gives_its_report(tmp_path):
    folder = shutil.copytree(V1 / "sweep", tmp_path / "sweep")
    assert main(["report", str(folder)]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "8.79" in page  # σ_c
    assert "clusters=50 is more than the 12 policies" in page


def test_a_shard_still_holds_its_runs():
    (seed,) = decode((V1 / "shard.npz").read_bytes())
    assert (seed.budgets, seed.picks[0].tolist()) == ([50, 500], [2, 2, 0, 2, 0])
    assert seed.facts.values["sigma_c"] == pytest.approx(8.787342)


def test_stored_config_keys_and_metric_names_still_exist(tmp_path):
    (stored,) = read_results(V1 / "sweep").finished
    words = [f"{key}={json.dumps(value)}" for key, value in stored.params.items()]
    fresh = compute(cell_of(*words), tmp_path)
    assert stored.metrics.keys() <= fresh.metrics.keys()
    assert stored.curve[0].keys() <= fresh.curve[0].keys()
    assert fresh.metrics["sigma_kl"] == pytest.approx(stored.metrics["sigma_kl"])


def test_a_sweep_from_a_later_release_is_refused(tmp_path, capsys):
    (tmp_path / "sweep.json").write_text('{"format_version": 1000}')
    assert main(["report", str(tmp_path)]) == 2
    assert "newer cklpe" in capsys.readouterr().err


def test_a_plan_with_contexts_still_serves_its_schedule():
    folder = V1.with_name("v2")
    log = pl.read_csv(folder / "plan" / "schedule.csv")
    bare = log["context", "arm", "reward"]
    found = cklpe.select(folder / "rules.csv", bare, plan=folder / "plan", estimator="ips")
    terms = log.filter(arm="no_offer").select(
        pl.col("reward") * pl.col("context_weight") / pl.col("propensity")
    )
    assert found.policies.filter(policy="no_offers")["value"].item() == pytest.approx(
        terms.sum().item() / 60
    )


def test_a_folder_of_batches_still_goes_on(tmp_path, capsys):
    stored = shutil.copytree(V1.with_name("v2"), tmp_path / "v2")
    words = [
        "next",
        stored / "rules.csv",
        stored / "batches",
        "--contexts",
        stored / "segments.csv",
    ]
    assert main([*map(str, words), "--epsilon", "0.02"]) == 0
    printed = capsys.readouterr().out
    assert "260 samples so far" in printed
    assert "have changed" not in printed
    assert "context_weight" in pl.read_csv(stored / "batches/batch-003/schedule.csv")


@pytest.mark.parametrize("version", ["v2", "v3"])
@pytest.mark.parametrize("batch", ["batch-001", "batch-002"])
def test_a_batchs_recipe_still_gives_its_table(version, batch):
    folder = V1.with_name(version) / "arriving" / batch
    plan = read_plan(folder)
    table = pl.read_csv(folder / "logging_policy.csv")
    for context, *picks in pl.read_csv(V1.with_name("v2") / "rules.csv").rows():
        by_rule = dict(zip(plan.arms, plan.probabilities(picks), strict=True))
        for arm, probability in table.filter(context=context)["arm", "probability"].rows():
            assert by_rule[arm] == pytest.approx(probability)


def test_an_interrupted_batch_is_still_completed(tmp_path):
    out = shutil.copytree(V1.with_name("v2") / "interrupted", tmp_path / "out")
    asked = []

    def collect(rows):
        asked.append(len(rows))
        return [0.0] * len(rows)

    found = cklpe.find_best(
        [[0.6, 0, 0.4, 0], [0.1, 0, 0.9, 0]], collect, epsilon=1e-3, budget=30, out=out
    )
    assert (asked, found.samples) == ([20 - 7, 10], 30)


def test_the_journal_of_a_killed_run_still_counts(tmp_path):
    out = shutil.copytree(V1.with_name("v3") / "killed", tmp_path / "out")
    cklpe.find_best([[1, 0], [0, 1]], lambda rows: [0] * len(rows), epsilon=1, budget=20, out=out)
    rewards = pl.read_csv(out / "batch-001" / "schedule.csv")["reward"]
    assert rewards.to_list() == [0.5, 1.5, 2.5] + [0] * 17


def test_a_summary_still_has_the_columns_and_values_that_its_sweep_gives(tmp_path):
    path = RELEASED / "out" / "summary.parquet"
    write_summary(tmp_path, read_results(RELEASED / "out"))
    stored = pl.read_parquet(path)
    assert pl.read_parquet_metadata(path)["cklpe_format_version"] == "1"
    assert pl.read_parquet(tmp_path / "summary.parquet").select(stored.columns).equals(stored)


def test_stored_runs_still_average_to_their_regret():
    runs = pl.read_parquet(RELEASED / "runs.parquet")
    (cell,) = read_results(RELEASED / "out").cells
    assert runs.columns == ["seed", "budget", "repeat", "policy", "regret"]
    assert runs.filter(budget=50)["regret"].mean() == pytest.approx(cell.regret_at(50))


def test_select_still_prints_the_stored_keys(capsys):
    words = V1 / "policies.csv", V1 / "plan" / "schedule.csv", "--plan", V1 / "plan", "--json"
    assert main(["select", *map(str, words)]) == 0
    fresh = json.loads(capsys.readouterr().out)
    stored = json.loads((V1 / "select.json").read_bytes())
    assert stored.keys() <= fresh.keys()
    for old, new in zip(stored["policies"], fresh["policies"], strict=True):
        assert old.keys() <= new.keys()
        assert (new["policy"], new["value"]) == (old["policy"], pytest.approx(old["value"]))


def test_a_store_still_opens_with_its_artifacts(launcher):
    run_id = released_project(launcher.folder)
    follow_move(launcher.folder / "mlflow.db")
    (run,) = launcher.runs()
    assert run.data.tags["cklpe_format_version"] == "1"
    assert run.data.metrics["sigma_c"] == pytest.approx(8.787342)
    assert [file.path for file in launcher.client().list_artifacts(run_id)] == ["runs.parquet"]
