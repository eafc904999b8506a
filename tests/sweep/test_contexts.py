"""Problems with contexts, from the command line to the report."""

import json

import numpy as np
import polars as pl
import pytest

from cklpe.errors import InputError
from cklpe.sweep.config import cells as cells_module
from cklpe.sweep.config import trained_problem
from cklpe.sweep.config.cells import plan_sweep
from cklpe.tables.sweep_results import read_results
from tests.support import cell_of

TABLES = {
    "policies": "policy,context,a,b\nbold,new,0,1\nbold,old,1,0\nshy,new,1,0\nshy,old,0.5,0.5\n",
    "rewards": "context,arm,p\nold,b,0.4\nold,a,0.3\nnew,a,0.1\nnew,b,0.2\n",
    "contexts": "context,share,age\nold,0.75,60\nnew,0.25,20\n",
}


def files(folder, **changed):
    words = ["problem=files", "clusters=1"]
    for kind, text in (TABLES | changed).items():
        if text:
            (folder / f"{kind}.csv").write_text(text)
            words.append(f"problem.{kind}={folder / kind}.csv")
    return words


def labelled(folder, rows=120, **changed):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    columns = {"x": x, "twice": 2 * x, "label": np.where(x > 0, "up", "down")} | changed
    pl.DataFrame(columns).write_csv(folder / "table.csv")
    return ["problem=classification", f"problem.table={folder / 'table.csv'}", "policies=10"]


@pytest.mark.parametrize(
    ("changed", "values", "note"),
    [
        ({}, [0.275, 0.2875], ""),
        ({"contexts": None}, [0.25, 0.225], "equally frequent"),
        ({"contexts": "context,share\nold,1\nnew,0\n"}, [0.3, 0.35], "share of 0"),
        ({"policies": "policy,a,b\nfirst,1,0\nsecond,0,1\n"}, [0.25, 0.35], ""),
        ({"policies": "policy,context,arm\nonly,new,a\nonly,old,a\n"}, [0.25], ""),
        (
            {"rewards": "context,arm,reward\nnew,a,1\nnew,b,2\nold,a,3\nold,a,5\nold,b,0\n"},
            [3.5, 1.75],
            "",
        ),
    ],
)
@pytest.mark.slow
def test_a_value_is_the_mean_over_the_shares(changed, values, note, tmp_path):
    loaded = cell_of(*files(tmp_path, **changed)).built
    np.testing.assert_allclose(loaded.problem.values, values)
    assert note in " ".join(loaded.notes) if note else not loaded.notes


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"rewards": "arm,p\na,0.1\nb,0.2\n"}, "no column 'context'"),
        ({"rewards": TABLES["rewards"] + "odd,a,0.1\n"}, "row 6.*'odd' is not a context"),
        ({"rewards": TABLES["rewards"] + "old,a,0.1\n"}, "already has a row in that context"),
        ({"rewards": TABLES["rewards"].replace("old,a,0.3\n", "")}, "'a' in the context 'old'"),
        ({"contexts": "context,share\nold,1\n"}, "lacks 'new'"),
        ({"contexts": None, "policies": "policy,a,b\np,0.5,0.5\n"}, "give problem.contexts"),
    ],
)
def test_bad_tables_are_refused(changed, message, tmp_path):
    with pytest.raises(InputError, match=message):
        cell_of(*files(tmp_path, **changed))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("choose_contexts=true", "has no contexts"),
        ("choose_contexts=maybe", "true or false"),
        ("estimator=smoothed", "never negative.*noise=bernoulli"),
        ("problem=segments estimator=arm_means", "arm alone.*estimator=dr"),
        ("problem=segments clusters=1 design=adaptive", "Set estimator=pooled or estimator=dr"),
        ("problem=segments clusters=1 design=halving choose_contexts=true", "as contexts arrive"),
        ("problem=segments problem.segments=1e9", "GB of memory"),
        ("problem=digits policies=1e9", "GB of memory"),
        ("problem=classification", "problem.table=null is not valid"),
    ],
)
@pytest.mark.slow
def test_what_cannot_work_is_refused(line, message):
    with pytest.raises(InputError, match=message):
        cell_of(*line.split())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"rows": 5}, "too few"),
        ({"label": ["up"] * 120}, "one class"),
        ({"label": range(120)}, "different value in most rows"),
        ({"label": ["up", "down", None] * 40}, "row 4.*blank"),
        ({"x": [1] * 120, "twice": [2] * 120}, "no feature"),
    ],
)
def test_a_bad_labelled_table_is_refused(table, message, tmp_path):
    with pytest.raises(InputError, match=message):
        cell_of(*labelled(tmp_path, **table))


def test_classifiers_learn_a_table_and_are_trained_once(tmp_path, monkeypatch):
    calls, train = [], trained_problem.classification
    monkeypatch.setattr(
        trained_problem, "classification", lambda *a, **k: calls.append(a) or train(*a, **k)
    )
    sweep = plan_sweep([*labelled(tmp_path), "clusters=1,2", "estimator=ips,dr"], multirun=True)
    problem = sweep.cells[0].built.problem
    assert (len(sweep.cells), len(calls), problem.shape) == (4, 1, (10, 60, 2))
    assert 0.9 < problem.values.max() <= 0.975 + 1e-12  # half of the exploration is wrong
    assert "60 are held out" in sweep.notes[0]
    assert cell_of(*labelled(tmp_path)).built.digest == sweep.cells[0].built.digest


@pytest.mark.slow
def test_an_edit_of_the_contexts_gives_new_results(tmp_path):
    edits = ("60", "60"), ("60", "61"), ("0.75,60\nnew,0.25", "0.5,60\nnew,0.5")
    tables = (TABLES["contexts"].replace(*edit) for edit in edits)
    assert len({cell_of(*files(tmp_path, contexts=text)).results_key for text in tables}) == 3


@pytest.mark.slow
def test_a_study_takes_instances_with_their_own_epsilon(tmp_path):
    (tmp_path / "mine").mkdir()
    files(tmp_path / "mine")
    (tmp_path / "reference.json").write_text(json.dumps({"mine": {"epsilon": 0.003}}))
    words = ["+experiment=contexts", f"study.instances={tmp_path}", "policies=8"]
    cells = [c for c in plan_sweep(words, multirun=False).cells if c.problem_label == "mine"]
    assert {(c.settings.epsilon, c.settings.contexts) for c in cells} == {(0.003, 2)}


def test_digits_are_held_out_items_with_one_right_class():
    problem = cell_of("problem=digits", "policies=10", "problem.items=100").built.problem
    assert problem.shape == (10, 100, 10)
    assert (problem.rewards.means.reshape(100, 10).sum(axis=1) == 1).all()
    assert 0.5 < problem.values.min() < problem.values.max() < 0.956


def test_sweeps_without_contexts_keep_the_names_of_their_stored_results(monkeypatch):
    monkeypatch.setattr(cells_module, "_library_series", lambda: [])
    cell = cell_of()
    assert (cell.results_key, cell.key) == ("ba102bdb4b6658b36b76", "d23c58a6fedfff6c8154")


def test_a_sweep_with_contexts_reaches_mlflow_and_the_report(launcher):
    problem = "problem=segments policies=6 arms=3 problem.segments=5 epsilon=0.03"
    methods = "clusters=1 estimator=ips,dr estimator.features=false choose_contexts=true"
    effort = "seeds=2 repeats=30 budgets=[50,200] ray.cpus=1 output_dir=out"
    launcher.run("-m", *f"{problem} {methods} {effort}".split())
    paper, ours = read_results(launcher.folder / "out").finished
    assert paper.metrics["n_empirical"] < paper.metrics["n_bound"]
    logged = next(run.data for run in launcher.runs() if run.info.run_id == ours.run_id)
    assert (logged.params["choose_contexts"], logged.params["estimator"]) == ("True", "dr")
    assert logged.metrics["n_empirical"] == ours.metrics["n_empirical"]
    assert '"4: 2"' in (launcher.folder / "out" / "report.html").read_text(encoding="utf-8")
