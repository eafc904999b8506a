"""Each habit of a Hydra user either works or is refused by name."""

import shlex

import pytest

from cklpe.launch import main
from cklpe.sweep.config.cells import plan_sweep

GLOBAL = "# @package _global_\n"
PARAMS = "sweeper: {params: {clusters: '1,2', design: 'glob(mini*)', +site: big}}"
FILES = {
    "experiment/swept": GLOBAL + f"hydra: {{mode: MULTIRUN, {PARAMS}}}",
    "experiment/params": GLOBAL + f"hydra: {{{PARAMS}}}",
    "experiment/grid": GLOBAL + "seeds: 7",
    "experiment/folders": GLOBAL + "hydra: {run: {dir: one}, sweep: {dir: many}}",
    "experiment/both": GLOBAL + "output_dir: mine\nhydra: {run: {dir: one}}",
    "experiment/overriding": GLOBAL + "defaults: [{/site: big}, {override /design: safe}]",
    "experiment/team/a": GLOBAL + "seeds: 4",
    "experiment/chdir": GLOBAL + "hydra: {job: {chdir: true}}",
    "experiment/joblib": GLOBAL + "defaults: [{override /hydra/launcher: joblib}]",
    "experiment/scalar": GLOBAL + "design: safe",
    "experiment/torn": "seeds: [1",
    "design/tuned/low": "defaults: [/design/safe@_here_, _self_]\nuniform_share: 0.1",
    "design/hydra": GLOBAL + "design: {name: chi2}\nhydra: {mode: RUN}",
    "estimator/typo": "name: dr\nfeature: false",
    "problem/named": "name: three_arm\nlabel: Mine",
    "site/big": GLOBAL + "ray: {cpus: 64}",
    "site/small": GLOBAL + "ray: {cpus: 2}",
    "site/bare": "cpus: 2",
    "config": "seeds: 99",
}


@pytest.fixture
def conf(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COUNT", "3")
    for name, text in FILES.items():
        (path := tmp_path / "conf" / f"{name}.yaml").parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return tmp_path / "conf"


def sweep_of(line, conf):
    words = [word for word in line.split() if word != "-m"]
    return plan_sweep(words, multirun="-m" in line.split(), config_dirs=[conf])


@pytest.mark.parametrize(
    ("line", "key", "values"),
    [
        ("+experiment=swept", "clusters", [1, 2]),
        ("+experiment=swept clusters=5", "design", ["minimax"]),
        ("-m +experiment=params", "clusters", [1, 2]),
        ("hydra.mode=MULTIRUN clusters=1,2", "clusters", [1, 2]),
        ("+experiment=grid", "seeds", [7]),
        ("+experiment=team/a", "seeds", [4]),
        ("+experiment=overriding", "design", ["safe"]),
        ("+experiment=overriding design=chi2", "design", ["chi2"]),
        ("-m clustering=glob(*,exclude=hell*)", "clustering", ["kl_kmeans", "kl_medoids"]),
        ("design=tuned/low", "design.uniform_share", [0.1]),
        ("problem=named", "problem.label", ["Mine"]),
        ("-m problem.label=choice(01,b)", "problem.label", ["01", "b"]),
        ("-m problem.label=a,'b,c'", "problem.label", ["a", "b,c"]),
        (r"problem.label=a\,b", "problem.label", ["a,b"]),
        ("problem.label=${oc.env:NOT_SET,y}", "problem.label", ["y"]),
        ("clusters=${oc.env:COUNT} seeds=${oc.env:COUNT}", "clusters", [3]),
        ("problem.seed=${oc.env:COUNT}", "problem.seed", [3]),
        ("budgets=[${oc.env:COUNT},20]", "budgets", [[3, 20]]),
        ("-m seed=range(0,6,2)", "seed", [0, 2, 4]),
        ("++seeds=3", "seeds", [3]),
    ],
)
@pytest.mark.slow
def test_a_habit_works(line, key, values, conf):
    assert [cell.params[key] for cell in sweep_of(line, conf).cells] == values


@pytest.mark.parametrize(
    ("line", "folder", "cpus"),
    [
        ("+site=big", None, 64),
        ("+experiment=overriding site=small", None, 2),
        ("hydra.run.dir=runs/${seeds}", "runs/20", None),
        ("+experiment=folders", "one", None),
        ("+experiment=both", "mine", None),
        ("-m +experiment=folders", "many", None),
        ("+experiment=folders output_dir=mine", "mine", None),
    ],
)
@pytest.mark.slow
def test_a_habit_says_where_the_sweep_runs(line, folder, cpus, conf):
    sweep = sweep_of(line, conf)
    assert (sweep.output_dir, sweep.ray.cpus) == (folder, cpus)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("+experiment=params", "hydra.sweeper.params describes a sweep. Add -m"),
        ("+experiment=chdir", "hydra.job.chdir has no effect"),
        ("-m design=chi2,hydra", "hydra.mode is the same for a whole sweep"),
        ("+experiment=joblib", "hydra/launcher has no effect"),
        ("+experiment=scalar", "override /design"),
        ("+experiment=torn", "torn.yaml"),
        ("hydra/launcher=joblib", "use ray.address"),
        ("hydra.mode=many", "RUN or MULTIRUN"),
        ("hydra.run.dir=a output_dir=b", "Give only one"),
        ("+site=bare", "@package _global_"),
        ("-m +site=big,small", "ray.cpus is the same for a whole sweep"),
        ("+colour=red", "colour is not a key"),
        ("estimator=typo", "Did you mean 'estimator.features'"),
        ("~seeds", "~seeds: a key cannot be deleted"),
        ("-m seeds=glob(*)", "seeds is no config group"),
        ("-m epsilon=interval(0,1)", "needs a list of values"),
        ("output_dir=${hydra:runtime.cwd}", "at output_dir"),
        ("--cfg hydra", "--cfg"),
        ("--info", "--info has no effect"),
        ("--config-name=mine", "+experiment=NAME"),
        ("-cp conf", "Use --config-dir"),
    ],
)
@pytest.mark.slow
def test_a_habit_is_refused_by_name(line, message, conf, capsys):
    assert main(["-cd", "conf", *shlex.split(line), "--cfg", "job"]) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error


def test_notes_name_the_files_that_replace_ours_or_are_not_read(conf):
    unread, replaced = sweep_of("+experiment=grid", conf).notes
    assert "config.yaml is not read" in unread
    assert "grid.yaml takes the place of the built-in experiment=grid" in replaced


def test_cfg_and_help_show_a_users_folder(conf, capsys):
    assert main(["-cd", "conf", "+site=big", "-c", "job", "--resolve"]) == 0
    assert "cpus: 64" in capsys.readouterr().out
    assert main(["-cd", "conf", "--help"]) == 0
    assert "site=big" in capsys.readouterr().out
