import polars as pl
import pytest

from cklpe.sweep.execution.cell_state import CellState
from tests.support import cell_of, compute

SMALL = "policies=30", "arms=10", "clusters=3", "repeats=40", "budgets=[2,100,1000]"


def test_shard_size_and_earlier_work_do_not_change_the_result(tmp_path):
    cell = cell_of(*SMALL, "seeds=6")
    plain = compute(cell, tmp_path / "a")
    assert compute(cell, tmp_path / "b", shard_size=1) == plain
    compute(cell_of(*SMALL, "seeds=3", "budgets=[50,100]"), tmp_path / "c")
    compute(cell_of(*SMALL, "seeds=9"), tmp_path / "c")
    assert compute(cell, tmp_path / "c") == plain
    assert "skipped budgets 2:" in plain.notes[0]


def test_raising_seeds_asks_only_for_the_new_ones(tmp_path):
    compute(cell_of(*SMALL, "seeds=3"), tmp_path)
    assert CellState(cell_of(*SMALL, "seeds=3"), tmp_path).missing() == {}
    assert CellState(cell_of(*SMALL, "seeds=5"), tmp_path).missing() == {(100, 1000): [3, 4]}


@pytest.mark.parametrize(
    "change", ["seed=1", "repeats=41", "epsilon=0.1", "problem.seed=2", "clustering.starts=6"]
)
@pytest.mark.slow
def test_a_changed_config_reuses_nothing(change, tmp_path):
    compute(cell_of(*SMALL, "seeds=1", "search_limit=0"), tmp_path)
    assert CellState(cell_of(*SMALL, "seeds=1", change), tmp_path).reused_seeds == 0


@pytest.mark.parametrize("edited", ["p.csv", "r.csv"])
@pytest.mark.slow
def test_an_edited_file_reuses_nothing(edited, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.csv").write_text("policy,a,b\nx,0.2,0.8\ny,1,0\n")
    (tmp_path / "r.csv").write_text("arm,p\na,0.2\nb,0.8\n")
    words = [
        "problem=files",
        "problem.policies=p.csv",
        "problem.rewards=r.csv",
        "clusters=1",
        "seeds=1",
    ]
    compute(cell_of(*words), tmp_path)
    assert CellState(cell_of(*words), tmp_path).reused_seeds == 1
    text = (tmp_path / edited).read_text()
    (tmp_path / edited).write_text(text.replace("0.2", "0.3").replace("0.8", "0.7"))
    assert CellState(cell_of(*words), tmp_path).reused_seeds == 0


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:99] + b"??" + b[101:]]
)
@pytest.mark.slow
def test_a_damaged_shard_is_computed_again(damage, tmp_path):
    cell = cell_of(*SMALL, "seeds=3")
    plain = compute(cell, tmp_path, shard_size=1)
    shard = next(tmp_path.glob("shards/*/*.npz"))
    shard.write_bytes(damage(shard.read_bytes()))
    assert CellState(cell, tmp_path).store.damaged == [shard]
    assert compute(cell, tmp_path) == plain


def test_per_run_results_add_up_to_the_curve(tmp_path):
    cell = cell_of(*SMALL, "seeds=4")
    result = compute(cell, tmp_path, shard_size=3)
    progress = CellState(cell, tmp_path)
    progress.missing()
    progress.write_runs(tmp_path / "runs.parquet")
    runs = pl.read_parquet(tmp_path / "runs.parquet")
    assert runs.n_unique(["seed", "budget", "repeat"]) == len(runs) == 4 * 40 * len(result.curve)
    means = dict(runs.group_by("budget").agg(pl.col("regret").mean()).rows())
    assert means == pytest.approx({point["budget"]: point["regret"] for point in result.curve})


def test_a_cell_with_no_feasible_budget_says_so(tmp_path):
    result = compute(cell_of(*SMALL, "seeds=2", "budgets=[1,2]", "search_limit=0"), tmp_path)
    assert result.curve == []
    assert "3 samples" in result.reasons["n_empirical"]
