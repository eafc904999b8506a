"""A sweep's runs differ in colour, and keep theirs. test_main_job.py sees them in the UI."""

import re

import pytest
from mlflow import MlflowClient

from cklpe.report.render import PALETTE
from cklpe.sweep.tracking.run_colours import COLOUR_TAG, assign_colours
from tests.launching import released_project
from tests.sweep.stores import sweep


def test_the_largest_grid_has_distinct_colours_that_start_as_the_reports():
    colours = list(assign_colours(list(map(str, range(10_000))), {}).values())
    assert colours[:6] == PALETTE[:6]
    assert len(set(colours)) == 10_000
    assert all(re.fullmatch("#[0-9a-f]{6}", colour) for colour in colours)


@pytest.mark.slow
def test_runs_keep_their_colours_as_a_sweep_grows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released_project(tmp_path)
    client = MlflowClient(f"sqlite:///{tmp_path / 'mlflow.db'}")

    def colours(*words):
        cells = sweep(*words, output="growing").cells
        return [client.get_run(cell.run_id).data.tags[COLOUR_TAG] for cell in cells]

    first, second, third = PALETTE[:3]
    assert colours("seed=1,2") == [first, second]
    assert colours("seed=1,2", "seeds=3") == [first, second]
    assert colours("seed=0,2,1", "seeds=3") == [third, second, first]
