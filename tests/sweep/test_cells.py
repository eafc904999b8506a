import pytest

from cklpe.errors import InputError
from cklpe.launch import main
from cklpe.resources import resource_folder
from cklpe.sweep.config.cells import plan_sweep
from tests.support import cell_of


def cells_of(line):
    return plan_sweep(line.split(), multirun=True).cells


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("clustres=3", "Did you mean 'clusters'"),
        ("problem.bonsu=per_policy", "Did you mean 'problem.bonus'"),
        ("ray.adress=auto", "Did you mean 'ray.address'"),
        ("design.batches=3", "design.batches is not a key"),
        ("design=baricenter", "Did you mean 'barycenter'"),
        ("+experiment=nope", "Choose from"),
        ("-m clusters=1,10,zero", "clusters=zero is not valid"),
        ("clusters=1,10", "Add -m"),
        ("clusters=2.5", "whole number"),
        ("clusters=2000", "more than the 1000 policies"),
        ("policies=true", "whole number"),
        ("delta=1", "between 0 and 1"),
        ("epsilon=nan", "above 0"),
        ("budgets=[]", "a list"),
        ("budgets=100", "a list"),
        ("-m budgets=100,200", "budgets=[100,1000]"),
        ("budgets=[1,", "Cannot read"),
        ("seeds", "Write key=value"),
        ("seeds=${nowhere}", "nowhere"),
        ("-m ray.cpus=1,2", "the same for a whole sweep"),
        ("design=adaptive estimator=arm_means", "Set clusters=1"),
        ("design=adaptive clusters=1", "estimator=arm_means"),
        ("problem=lower_bound policies=2 clusters=1", "at least 3"),
        ("problem=files", "problem.policies=null is not valid"),
        ("problem=files problem.policies=no.csv problem.rewards=no.csv", "no.csv does not exist"),
        ("policies=1000000000 arms=10000", "GB of memory"),
        ("tracking.uri=./mlruns", "sqlite:///FILE"),
        ("ray.address=127.0.0.1:1", "Cannot reach Ray"),
        ("ray.address=head", "HOST:PORT"),
        ("study.instances=nowhere", "has no instances"),
        ("--multi", "unrecognized"),
    ],
)
@pytest.mark.slow
def test_bad_input_gets_one_line_and_starts_nothing(line, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(line.split()) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert not list(tmp_path.iterdir())


def test_a_grid_is_crossed_named_and_thinned():
    cells = cells_of(
        "policies=5,100 arms=10,100 clusters=1,10 clustering=hellinger_kmeans,kl_medoids"
    )
    assert len({cell.name for cell in cells}) == len(cells) == 16
    assert cells[-1].name == "paper policies=100 arms=100 kl_medoids clusters=10"
    skipped = {(c.params["policies"], c.params["clusters"]) for c in cells if c.impossible}
    assert skipped == {(5, 10)}


def test_points_that_a_problem_makes_equal_run_once():
    sweep = plan_sweep(["problem=lower_bound", "arms=10,100"], multirun=True)
    assert [cell.params["arms"] for cell in sweep.cells] == [2]
    assert "repeat" in sweep.notes[0]


def test_an_option_applies_to_the_choices_that_have_it():
    cells = cells_of("design=barycenter,safe design.uniform_share=0.1,0.2")
    assert [cell.params.get("design.uniform_share") for cell in cells] == [None, 0.1, 0.2]


def test_hydra_grammar():
    assert [cell.params["clusters"] for cell in cells_of("clusters=range(1,4)")] == [1, 2, 3]
    assert cell_of("budgets=[1e8,1e3]").params["budgets"] == [1000, 10**8]
    assert cell_of("policies=7", "clusters=${policies}").settings.clusters == 7
    assert cell_of("output_dir=my runs (é)/2").config["output_dir"] == "my runs (é)/2"


@pytest.mark.parametrize(
    "path", sorted(resource_folder("conf").glob("experiment/*")), ids=lambda p: p.stem
)
@pytest.mark.slow
def test_a_study_needs_no_flag_and_yields_to_the_command_line(path):
    cells = plan_sweep([f"+experiment={path.stem}", "seeds=3"], multirun=False).cells
    assert len({cell.name for cell in cells}) == len(cells) > 1
    assert {cell.config["seeds"] for cell in cells} == {3}


def test_a_study_of_ones_own(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(
        "# @package _global_\nstudy: {methods: ['clusters=2,3']}"
    )
    cells = plan_sweep(["+experiment=mine"], multirun=False, config_dirs=[tmp_path]).cells
    assert [cell.name for cell in cells] == ["paper clusters=2", "paper clusters=3"]
    with pytest.raises(InputError, match="not a folder"):
        plan_sweep([], multirun=False, config_dirs=[tmp_path / "nowhere"])


def test_help_explains_every_key(capsys):
    assert main(["--help"]) == 0
    shown = capsys.readouterr().out
    keys = [*cell_of().params, "ray.address", "tracking.uri", "design.batches", "problem.rewards"]
    assert [key for key in keys if f"{key}=" not in shown] == []


def test_passwords_stay_out_of_the_logged_config():
    assert "secret" not in cell_of("tracking.uri=postgresql://me:secret@localhost/db").config_yaml
