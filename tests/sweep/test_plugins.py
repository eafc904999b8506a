"""A user's own functions as cells, computed in this process."""

import pickle
import shutil
from dataclasses import replace

import pytest

from cklpe.errors import InputError
from cklpe.simulation.plugins.function import PluginError
from cklpe.sweep.config.cells import plan_sweep
from cklpe.sweep.config.live_functions import as_override
from tests.support import cell_of, compute

SMALL = "policies=12 arms=4 clusters=3 seeds=2 repeats=20 budgets=[30,300] search_limit=0"
SEGMENTS = "problem=segments problem.segments=3"
MINE = """\
import numpy as np
from cklpe import blocks

def design(policies, power=1):
    from lab.tools import normalised
    return normalised(policies.mean(axis=0) ** power)

def clustering(policies, clusters, seed):
    return blocks.hellinger_kmeans(policies, clusters, seed)

def estimator(policies, counts, sums, behavior):
    return policies @ (sums / (counts.sum() * behavior))

def problem(rng, policies, arms, contexts=0):
    shape = (contexts, arms) if contexts else (arms,)
    table = rng.dirichlet(np.ones(arms), (policies, *shape[:-1]))
    return {"policies": table, "means": rng.random(shape)}
"""
TOOLS = """\
from dataclasses import dataclass
from .inner import total

@dataclass
class Unused:
    size: "int"

def normalised(mass):
    return mass / total(mass)
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.fixture
def project(tmp_path):
    files = {"mine.py": MINE, "lab/tools.py": TOOLS, "lab/inner.py": "total = sum"}
    for group in ("design", "clustering", "estimator", "problem"):
        files[f"conf/{group}/mine.yaml"] = f"_target_: mine.{group}"
    write(tmp_path / "project", files)
    return tmp_path / "project"


def cell(project, line):
    return cell_of(*f"{SMALL} {line}".split(), config_dirs=[project / "conf"])


@pytest.mark.parametrize(
    ("own", "built_in", "common"),
    [
        ("design=mine", "design=barycenter", ""),
        ("design=mine", "design=barycenter", SEGMENTS),
        ("design=mine", "design=barycenter", f"{SEGMENTS} choose_contexts=true estimator=dr"),
        ("design=mine", "design=barycenter", "stopping=anytime stopping.runs=1 epsilon=0.5"),
        ("clustering=mine", "clustering=hellinger_kmeans", ""),
        ("estimator=mine", "estimator=pooled", ""),
        ("estimator=mine", "estimator=pooled", "clusters=1"),
        ("estimator=mine", "estimator=pooled", SEGMENTS),
    ],
)
@pytest.mark.slow
def test_a_copy_of_a_built_in_gives_its_results(own, built_in, common, project, tmp_path):
    ours, theirs = (compute(cell(project, f"{m} {common}"), tmp_path) for m in (built_in, own))
    for metric in ("sigma_c", "n_stop"):
        assert theirs.metrics.get(metric) == pytest.approx(ours.metrics.get(metric))
    assert [p["regret"] for p in theirs.curve] == pytest.approx([p["regret"] for p in ours.curve])


@pytest.mark.parametrize("more", ["", "problem.resample=true", "+problem.contexts=3 estimator=dr"])
@pytest.mark.slow
def test_a_problem_of_ones_own(more, project, tmp_path):
    first, second = (
        compute(cell(project, f"problem=mine problem.seed={seed} {more}"), tmp_path)
        for seed in (0, 1)
    )
    assert 0 < first.metrics["best_value"] != second.metrics["best_value"]
    assert first.curve[1]["regret"] < first.curve[0]["regret"]


@pytest.mark.slow
def test_plugins_join_a_grid_and_a_study_by_name(project):
    def cells(line):
        return plan_sweep(line.split(), multirun=True, config_dirs=[project / "conf"]).cells

    names = [c.method_label for c in cells("design=barycenter,mine +design.power=1,0.5")]
    assert names == [f"{n} clusters=10" for n in ("barycenter", "mine power=1", "mine power=0.5")]
    assert {c.params["design"] for c in cells("+experiment=safe design=mine")} == {"mine"}
    _, skipped = cells("estimator=ips,mine stopping=anytime")
    assert "estimator=mine gives no intervals" in skipped.impossible


def test_a_plugin_never_takes_the_name_of_a_built_in(project):
    write(project, {"conf/design/safe.yaml": "_target_: mine.design"})
    assert cell(project, "design=safe").params["design"] == "design"


def test_code_travels_and_any_edit_changes_the_key(project, tmp_path):
    before = cell(project, "design=mine")
    moved = shutil.move(project, tmp_path / "moved")
    assert cell(moved, "design=mine").key == before.key
    write(moved, {"lab/inner.py": "total = len"})
    after = cell(moved, "design=mine")
    assert after.results_key != before.results_key
    shutil.rmtree(moved)
    sent = replace(before, settings=pickle.loads(pickle.dumps(before.settings)))
    assert compute(sent, tmp_path).status == "finished"
    with pytest.raises(PluginError, match=r"sum to 0\.25"):
        compute(after, tmp_path)


@pytest.mark.parametrize(
    ("group", "body", "message"),
    [
        ("design", "args[0]", r"line 2: f returned a behavior policy of shape \(\d+, 4\)"),
        ("design", "np.ones(4)", "line 2: .* sum to 4, not 1"),
        ("design", "[2, -1, 0, 0]", "probability -1"),
        ("design", "[0, 1, 0, 0]", "probability 0 for arm 0, which a policy plays"),
        ("design", "None", "returned None"),
        ("design", "np.linalg.inv(np.zeros((2, 2)))", "line 3, in f: LinAlgError"),
        ("design", "__import__('sys').exit(3)", "line 3, in f: SystemExit"),
        ("clustering", "np.arange(12)", "12 different labels. Return at most 3"),
        ("estimator", "np.full(12, np.nan)", "NaN or infinity"),
        ("problem", "1 / 0", "line 3, in f: ZeroDivisionError"),
        ("problem", "{'policies': [[1, 0], [1, 1]], 'means': [0, 1]}", "row 1 sums to 2"),
        ("problem", "{'policies': np.eye(3), 'means': [0, 1, 2]}", "add stds"),
        ("problem", "{'policies': np.eye(3), 'means': [0, 1, 2], 'std': 1}", "mean 'stds'"),
    ],
)
@pytest.mark.slow
def test_a_fault_fails_the_cell_at_the_users_line(group, body, message, project, tmp_path):
    code = f"import numpy as np\ndef f(*args):\n    return {body}"
    write(project, {"conf/bad.py": code, f"conf/{group}/bad.yaml": "_target_: bad.f"})
    planned = cell(project, f"{group}=bad")
    with pytest.raises(PluginError, match=rf"bad\.py, .*{message}"):
        compute(planned, tmp_path)


@pytest.mark.parametrize(
    ("group", "text", "message"),
    [
        ("design", "_target_: mine.desing", "Did you mean 'design'"),
        ("design", "_target_: nowhere.f", "there is no nowhere.py"),
        ("design", "_target_: mine.py", "Write MODULE.FUNCTION"),
        ("design", "_target_: torn.f", r"torn\.py, line 1: SyntaxError"),
        ("design", "_target_: mine.design\npowr: 2", r"mine\.py, line 4.*'powr'"),
        ("design", "_target_: mine.design\n_args_: [1]", "_args_ is not supported"),
        ("allocation", "_target_: mine.design", "allocation takes no _target_"),
    ],
)
@pytest.mark.slow
def test_a_bad_target_is_refused_before_any_work(group, text, message, project):
    write(project, {"torn.py": "def f(:", f"conf/{group}/bad.yaml": text})
    with pytest.raises(InputError, match=message):
        cell(project, f"{group}=bad")


def notebook_function(code, kernel=1):
    names = {"__name__": "__main__"}
    exec(compile(code, f"/tmp/ipykernel_{kernel}/7.py", "exec"), names)
    return names["f"]


def test_a_notebooks_function_is_known_by_its_code_and_values(project, tmp_path):
    def planned(scale, kernel):
        code = f"SCALE = {scale}\ndef f(policies):\n    return policies.mean(axis=0) * (1 / SCALE)"
        function = notebook_function(code, kernel)
        return cell(project, as_override("design", function, project / "conf"))

    first, restarted, edited = planned(1, 1), planned(1, 2), planned(0, 2)
    assert first.key == restarted.key != edited.key
    assert compute(first, tmp_path).status == "finished"
    with pytest.raises(PluginError, match="a notebook cell, line 3, in f: ZeroDivisionError"):
        compute(edited, tmp_path)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def f(policies):\n    import mine", "imports your module mine in its body"),
        ("import threading\nL = threading.Lock()\nf = lambda p: L", "cannot be sent"),
        ("f = 3", "Give a name or a function"),
    ],
)
def test_a_function_that_cannot_travel_is_refused(code, message, project, monkeypatch):
    monkeypatch.chdir(project)
    with pytest.raises(InputError, match=message):
        as_override("design", notebook_function(code), project / "conf")
