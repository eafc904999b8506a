"""No form of password or token is stored or shown."""

import json
import shlex
import shutil

import pytest
import yaml
from sqlalchemy.engine import make_url

from cklpe import cli, launch
from cklpe.errors import without_passwords
from tests.launching import RELEASED

URIS = [
    "postgresql://me:SECRET@host/db",
    "postgresql://me:SECRET/SECRET@host:5432/db",
    "postgresql://me:12/SECRET@host/db",
    "postgresql://me@corp:SECRET@host/db",
    "postgresql://:SECRET@host/db",
    "postgresql://me:SECRET@SECRET@host/db",
    "postgresql://me:SECRET?token=SECRET#SECRET@host/db",
    "postgresql://me:SECRET://SECRET@host/db",
    "postgresql://me:12 SECRET's SECRET@host/db",
    f"postgresql://me:{'SECRET ' * 20}@[::1]:5432/db",
    "postgresql://me@host/db?password=SECRET",
    "postgresql://me@host:5432/db?password=SECRET@SECRET",
    "postgresql://host/db?sslmode=require&sslpassword=SECRET&SECRET&user=me",
    "postgresql://host/db?pass%77ord=SECRET SECRET",
    "mysql+pymysql://host/db?passwd=SECRET",
    "mssql+pyodbc://host/db?PWD=SECRET",
    "mssql+pyodbc:///?odbc_connect=DRIVER%3Dx%3BPWD%3DSECRET",
    "mssql+pyodbc:///?odbc_connect=DRIVER={ODBC Driver 18};UID=me; PWD={SECRET SECRET}",
    "https://me:SECRET@host",
    "https://me@corp:SECRET/SECRET@host",
    "https://SECRET@host/mlflow",
    "https://SECRET:@host",
    "https://host:5000?access_token=SECRET",
]


@pytest.mark.parametrize("uri", URIS)
def test_every_form_is_hidden_wherever_it_is_quoted(uri):
    command = shlex.join(["-m", f"tracking.uri={uri}", "seeds=2"])
    config = yaml.safe_dump({"tracking": {"uri": uri, "z": "seeds=2"}})
    assert "SECRET" not in without_passwords(uri)
    for text in (command, config, f"Cannot use {uri!r}. Give seeds=2"):
        shown = without_passwords(text)
        assert "SECRET" not in shown
        assert "seeds=2" in shown
        assert without_passwords(shown) == shown


@pytest.mark.parametrize(
    "text",
    [
        "sqlite:///C:/me@corp/mlflow.db",
        "postgresql://me@host:5432/db?sslmode=require",
        "ray.address=ray://head:10001 tracking.uri=http://host:5000 output_dir=me@corp",
        "The column 'a;token=b' is missing.",
    ],
)
def test_what_is_no_secret_stays(text):
    assert without_passwords(text) == text


def test_a_part_of_the_password_that_a_driver_quotes_is_hidden():
    uri = "postgresql://me:ab@SECRET@host/db"
    assert without_passwords(f"no host {make_url(uri).host}", uri) == "no host ***@host"


@pytest.mark.parametrize(
    ("words", "code", "expected"),
    [
        (["tracking.uri=postgresql://me:a/SECRET@host/db", "--cfg", "job"], 0, "me:***@host"),
        (["tracking.uri=oracle://me:a/SECRET@host/db"], 2, "me:***@host"),
        (["--uri=postgresql://me@corp:SECRET@host/db"], 2, "corp:***@host"),
        (["tracking.uri=postgresql+pg8000://me:SECRET@localhost/db"], 2, "named 'pg8000'"),
        (["tracking.uri=postgresql://me:SECRET/db"], 2, "cannot read"),
        (["tracking.uri=databricks"], 2, "tracking.experiment=/Users/"),
    ],
)
def test_the_launcher_answers_before_any_work(words, code, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert launch.main(words) == code
    printed = "".join(capsys.readouterr())
    assert expected in printed
    assert "SECRET" not in printed
    assert list(tmp_path.iterdir()) == []


def test_a_password_in_an_old_sweep_is_not_echoed(tmp_path, capsys):
    folder, uri = shutil.copytree(RELEASED / "out", tmp_path / "out"), URIS[1]
    stored = json.loads((folder / "sweep.json").read_bytes())
    leaky = stored | {"tracking_uri": uri, "command": f"launch tracking.uri={uri}"}
    (folder / "sweep.json").write_text(json.dumps(leaky))
    assert cli.main(["report", str(folder)]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8") + "".join(capsys.readouterr())
    assert "me:***@host" in page
    assert "SECRET" not in page
