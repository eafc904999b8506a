import json
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from cklpe import InputError, select
from cklpe.files import batches

POLICIES = {"policy": ["x", "y"], "0": [0.5, 1.0], "1": [0.25, 0.0], "2": [0.25, 0.0]}
CLEAN = "arm,reward,propensity\n0,1234.5,0.5\n1,-2,0.25\n2,0,0.25\n0,1,0.5\n"
X_VALUE = (1234.5 - 2 + 0 + 1) / 4


@pytest.fixture(params=[2, 1000])
def file(request, tmp_path, monkeypatch):
    """Writes a log, which is then read in several batches, or in one."""
    monkeypatch.setattr(batches, "BATCH_ROWS", request.param)

    def write(content):
        (tmp_path / "log.csv").write_text(content, encoding="utf-8")
        return tmp_path / "log.csv"

    return write


def x_value(log, **options):
    return select(POLICIES, log, estimator="ips", **options).policies.filter(policy="x")["value"][0]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        "Export of 3 May\n\n" + CLEAN.upper().replace(",", " , "),
        "arm;reward;propensity\n0;1.234,5;50%\n1;−2;0,25\n;;\n2;false;0,25\n0;TRUE;0,5",
        ',propensity,note,reward,arm\n0,.5,"a, b","1,234.5",0.0\n'
        "1,.25,,-2,1.0\n2,.25,,0,02\n3,.5,,1,0",
        CLEAN + "1,,0.25\n2, ,\n",
    ],
)
def test_messy_logs_read_like_the_clean_file(file, content):
    assert x_value(file(content)) == pytest.approx(X_VALUE)


def test_formats_frames_and_several_logs(tmp_path):
    frame = pl.read_csv(CLEAN.encode())
    frame.write_parquet(tmp_path / "a")
    frame.write_excel(tmp_path / "b.xlsx")
    frame.write_ndjson(tmp_path / "c")
    pandas = pd.DataFrame(frame.to_dict(as_series=False)).astype({"arm": "category"})
    halves = [frame[:1], frame[1:].to_numpy()]
    for log in (
        *(tmp_path / name for name in ("a", "b.xlsx", "c")),
        frame,
        pandas,
        frame.to_numpy(structured=True),
        halves,
    ):
        assert x_value(log) == pytest.approx(X_VALUE)
    with pytest.raises(InputError, match="given twice"):
        x_value([tmp_path / "a", tmp_path / "a"])


def test_json_lines(file):
    assert x_value(file(pl.read_csv(CLEAN.encode()).write_ndjson())) == pytest.approx(X_VALUE)


def test_blank_rewards_are_left_out_and_counted(file):
    found = select(POLICIES, file(CLEAN + "1,,0.25\n\n2,,0.25\n"))
    assert found.samples == 4
    assert "2 rows have a blank reward" in found.notes[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,0.5\n1,1,0", "log.csv, row 3, column 'propensity': found 0,"),
        ("0,1,0.5\n1,1,NaN", "row 3, column 'propensity': 'NaN' is not a finite"),
        ("0,1,0.5\n\n1,1,1.5", "row 4, column 'propensity': found 1.5"),
        ("0,1,0.5\n1,1,", "row 3, column 'propensity': the cell is blank"),
        ("0,1,-0.7\n1,1,-1.4", "log-probabilities"),
        ("0,1,1\n1,0,1", "row 2, column 'propensity': every propensity is 1"),
        ("0,1,0.5\n1,some,0.5", "row 3, column 'reward': 'some' is not a number"),
        ("0,1,0.5\n1,inf,0.5", "row 3, column 'reward'"),
        ("0,1,0.5\n1,1e200,0.5", "row 3, column 'reward'"),
        ("0,1,0.5\n,1,0.5", "row 3, column 'arm': the name is blank"),
        ("0,1,0.5\n1,1,1,0.5", "row 3: it has more fields"),
        ('0,"1,234",1\n0,2,1', "row 2, column 'reward': '1,234' could have a decimal mark"),
        (
            "1,1,0.5\n2,1,0.2\n3,1,0.3",
            "row 4, column 'arm': the policies number their arms from 0 to 2",
        ),
        ("0,1,0.5\nTotal,1,0.5", "row 3, column 'arm': 'Total' is not an arm"),
        ("0,,0.5\n1,,0.5", "'reward' is blank"),
    ],
)
def test_faults_name_their_place_and_cause(file, rows, message):
    with pytest.raises(InputError, match=re.escape(message)):
        select(POLICIES, file(f"arm,reward,propensity\n{rows}"))


def test_columns_of_other_names(file):
    log = file(CLEAN.replace("arm,reward,propensity", "item,click,propensity_score"))
    with pytest.raises(InputError, match="--arm-column"):
        x_value(log)
    names = {"arm_column": "item", "reward_column": "click"}
    assert x_value(log, **names) == pytest.approx(X_VALUE)
    assert x_value(log, **names, propensity_column="propensity_score") == pytest.approx(X_VALUE)
    assert select(POLICIES, log, **names, propensity_column="").estimator == "arm_means"


def test_arms_that_differ_only_in_case_stay_apart():
    policies = {"policy": ["x"], "ab": [1.0], "AB": [0.0]}
    assert select(policies, {"arm": ["AB", "ab"], "reward": [5, 1]}).policies["value"][0] == 1
    with pytest.raises(InputError, match="could be several"):
        select(policies, {"arm": ["Ab"], "reward": np.ones(1)})


def test_a_spreadsheet_error_is_not_a_blank(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 1, ["arm", "reward"])
        sheet.write_row(2, 1, [0, 1])
        sheet.write(3, 1, 1)
        sheet.write_formula(3, 2, "=1/0", None, "#DIV/0!")
    with pytest.raises(InputError, match="row 4, column 'reward': '#ERROR' is not a number"):
        select(POLICIES, tmp_path / "log.xlsx")


def test_a_mismatch_after_a_guessed_encoding_says_so(tmp_path):
    (tmp_path / "log.csv").write_bytes("arm,reward\nда,1".encode("cp1251"))
    with pytest.raises(InputError, match="read as Windows-1252"):
        select({"policy": ["x"], "да": [1]}, tmp_path / "log.csv")


def test_a_log_with_a_column_per_arm_is_told_its_shape():
    with pytest.raises(InputError, match="a log has a row per arm played"):
        select(POLICIES, {"time": [0], "0": [1.0], "1": [2.0]})


def test_a_list_of_records_is_one_log():
    assert x_value(pl.read_csv(CLEAN.encode()).to_dicts()) == pytest.approx(X_VALUE)


def test_the_same_input_gives_the_same_bytes(tmp_path):
    rng, rows = np.random.default_rng(0), 400_000
    log = {"arm": rng.integers(3, size=rows), "reward": rng.normal(size=rows)}
    pl.DataFrame(log | {"propensity": rng.uniform(0.3, 0.37, rows)}).write_csv(tmp_path / "log")
    assert len({json.dumps(select(POLICIES, tmp_path / "log").to_dict()) for _ in range(4)}) == 1


@pytest.mark.parametrize("minimize", [None, True])
def test_vowpal_wabbit_logs_costs(file, minimize):
    log = file("1:-1:0.5 | x\n1:0:0.5 | x\n2:-1:0.5 | x\n2:-1:0.5 | x\n")
    found = select({"policy": ["a", "b"], "1": [1, 0], "2": [0, 1]}, log, minimize=minimize)
    sign = -1 if minimize else 1
    assert found.policies["policy", "value"].rows() == [("b", sign), ("a", sign / 2)]


def test_arms_that_a_spreadsheet_may_have_merged_are_doubted(file):
    policies = {"policy": ["a", "b"], "1.1": [1, 0], "1.10": [0, 1]}
    assert "the two were merged" in select(policies, file("arm,reward\n1.1,1\n1.1,2\n")).verdict
