"""Sweeps whose shards are on disk, so that Ray never starts, and stores to log them to."""

import re
import subprocess
from pathlib import Path

import pytest
import sqlalchemy as sql

from cklpe.errors import InputError
from cklpe.sweep.config.cells import plan_sweep
from cklpe.sweep.run import execute_sweep
from cklpe.tables.sweep_results import read_results
from tests.support import compute

CELL = "clusters=1", "policies=12", "arms=6", "budgets=[50,500]", "seeds=2", "search_limit=0"
MLFLOW_3_1 = "bda7b8c39065"  # its last revision


def report(folder, results):
    (folder / "report.html").write_text(results.command)
    return folder / "report.html"


def sweep(*words, output="out", code=0):
    given = {word.partition("=")[0]: word for word in (*CELL, f"output_dir={output}", *words)}
    planned = plan_sweep(list(given.values()), multirun=True)
    for cell in planned.cells:
        compute(cell, Path(output))
    assert execute_sweep(planned, " ".join(given.values()), report) == code
    return read_results(Path(output))


def refusal(*words):
    """Why a sweep was refused, which it was before it made its folder."""
    with pytest.raises(InputError) as refused:
        execute_sweep(plan_sweep([*CELL, "output_dir=refused", *words], multirun=False), "", report)
    assert not Path("refused").exists()
    return str(refused.value)


def enter(folder, monkeypatch):
    """As a new process would: MLflow remembers where each run's artifacts were."""
    from mlflow.tracking._tracking_service import utils

    utils._artifact_repos_cache.clear()
    folder.mkdir(exist_ok=True)
    monkeypatch.chdir(folder)
    return folder


def execute(uri, *statements):
    """The rows of the last statement."""
    engine = sql.create_engine(uri, poolclass=sql.NullPool, isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        for statement in statements:
            result = connection.execute(sql.text(statement))
        return result.all() if result.returns_rows else None


def make_tables(uri, revision=None):
    """MLflow's first tables, and its own migrations up to `revision` with an experiment in them."""
    from alembic import command
    from mlflow.store.db import utils

    utils.InitialBase.metadata.create_all(sql.create_engine(uri, poolclass=sql.NullPool))
    if revision:
        command.upgrade(utils._get_alembic_config(uri), revision)
        columns = "experiment_id, name, artifact_location, lifecycle_stage"
        execute(uri, f"INSERT INTO experiments ({columns}) VALUES (70, 'theirs', 's3:x', 'active')")


def follow_advice(message, monkeypatch):
    """Run a refusal's commands as they are printed. Returns the URI that they switch to."""
    upgrade, switch = re.findall("`(.*?)`", message)
    script = f'{{ {upgrade}; }} >&2 && {switch} && printf %s "$MLFLOW_TRACKING_URI"'
    uri = subprocess.check_output(["sh", "-c", script], text=True)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    return uri
