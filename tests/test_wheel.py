"""The plug-in example and `run_sweep`, from the wheel, on a cluster that cannot see them."""

import shlex
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl
import pytest
from hatchling.builders.wheel import WheelBuilder

import cklpe
from tests.launching import Launcher
from tests.sweep.cluster import two_nodes

ROOT = Path(__file__).parents[1]
SMALL = ["policies=40", "arms=10", "seeds=2", "budgets=[100,1000]", "search_limit=0"]
NOTEBOOK = """\
from functools import partial
from mine import tempered

def flat(policies, power):
    return tempered(policies, power=power)

def broken(policies):
    return 1 / 0

designs = [partial(flat, power=0.5), broken]
"""


def install_wheel(site):
    builder = WheelBuilder(str(ROOT))
    (wheel,) = builder.build(directory=str(site.parent), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)


def python_that_cannot_see(folder):
    """An interpreter in a mount namespace where `folder` is empty; None without that right."""
    hide = f'mount -t tmpfs none {shlex.quote(str(folder))} && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", hide, "sh", sys.executable]
    script = folder.parent / "python"
    script.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
    script.chmod(0o755)
    look = [script, "-c", f"import os; print(os.listdir({str(folder)!r}))"]
    return str(script) if subprocess.run(look, capture_output=True).stdout == b"[]\n" else None


def check_the_example(launcher, words):
    done = launcher.run("--config-dir", "conf", "+experiment=mine", "output_dir=out", *words)
    assert "on 2 nodes" in done.stdout
    assert launcher.summary()["cell"].n_unique() == 4
    assert "tempered power=0.25" in (launcher.folder / "out/report.html").read_text("utf-8")
    targets = [run.data.params.get("design._target_") for run in launcher.runs()]
    assert targets.count("mine.tempered") == 2


def check_a_notebook(launcher, words):
    cell = {"__name__": "__main__"}
    exec(compile(NOTEBOOK, "<cell 1>", "exec"), cell)
    words = [*words, "clusters=1", "output_dir=live"]
    with ThreadPoolExecutor() as pool, pytest.warns(RuntimeWarning, match="<cell 1>, line 8"):
        summary = pool.submit(cklpe.run_sweep, *words, design=cell["designs"]).result()
    del sys.modules["mine"]
    assert summary["design"].unique().to_list() == ["flat_power_0.5"]
    same = launcher.summary().filter(pl.col("design.power") == 0.5)
    assert summary["regret"].to_list() == same["regret"].to_list()
    with pytest.raises(cklpe.InputError, match="seedz is not a key"):
        cklpe.run_sweep("seedz=2")


@pytest.mark.slow
def test_the_example_runs_from_the_wheel_on_nodes_that_cannot_see_it(tmp_path, monkeypatch):
    install_wheel(site := tmp_path / "site")
    assert (site / "cklpe/py.typed").is_file()
    folder = shutil.copytree(ROOT / "examples/plugin", tmp_path / "project")
    monkeypatch.setenv("PYTHONPATH", str(site))
    monkeypatch.chdir(tmp_path)
    where = [sys.executable, "-c", "import cklpe; print(cklpe.__file__)"]
    assert str(site) in subprocess.check_output(where, text=True)
    python, blind = sys.executable, python_that_cannot_see(folder)
    monkeypatch.setattr(sys, "executable", blind or python)
    with two_nodes(tmp_path) as cluster:
        monkeypatch.setattr(sys, "executable", python)
        for name, value in cluster.env.items():
            monkeypatch.setenv(name, value)
        monkeypatch.chdir(folder)
        monkeypatch.syspath_prepend(site)
        monkeypatch.syspath_prepend(folder)
        words = [*SMALL, "ray.shard_size=1", f"ray.address={cluster.address}"]
        check_the_example(Launcher(folder), words)
        check_a_notebook(Launcher(folder), words)
    if not blind:
        pytest.skip("without the right to make a mount namespace, the nodes could see the folder")
