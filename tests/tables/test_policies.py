import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given

from cklpe import InputError
from cklpe.files import limits
from cklpe.files.sources import open_table
from cklpe.notices import Notices
from cklpe.tables.plans.plan import read_plan
from cklpe.tables.policies import read_policies
from cklpe.tables.rewards import read_rewards
from tests.support import policy_tables

CLEAN = "policy,café,b\nx,0.25,0.75\ny,1,0\nz,0.5,0.5\n"
MATRIX = [[0.25, 0.75], [1, 0], [0.5, 0.5]]
FRAME = pl.read_csv(CLEAN.encode())


@pytest.fixture
def file(tmp_path):
    def write(content, name="t.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_clean(source):
    found = read_policies(source, notes := Notices())
    assert (found.names, found.arms, found.matrix.tolist()) == (
        ["x", "y", "z"],
        ["café", "b"],
        MATRIX,
    )
    return " ".join(notes.texts())


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN, ""),
        (CLEAN.encode("utf-8-sig"), ""),
        (CLEAN.replace(",", "\t").encode("utf-16"), ""),
        (CLEAN.encode("utf-16-le"), ""),
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (CLEAN.replace("\n", "\r"), ""),
        (CLEAN.replace(",", ";").replace(".", ","), ""),
        ('policy,café,b\nx,"0,250","0,750"\ny,"1,000","0,000"\nz,"0,500","0,500"', ""),
        ("Policy, café , b\n\n x ,25%,75 %\n,,\ny,100%,0%\n  \nz,50%,50%", ""),
        ("policy,café,b\nx,25,75\ny,100,0\nz,50,50", "percentages"),
        ("Policies, spring test\nPolicy\n\n" + CLEAN, ""),
        (",policy,café,b\n0,x,0.25,0.75\n1,y,1,0\n2,z,0.5,0.5", ""),
        (CLEAN.removeprefix("policy"), ""),
        ("policy,owner,café,b,id\nx,me,.25,.75,7\ny,you,1,0,8\nz,,.5,.5,9", "'owner', 'id'"),
        ("policy,café,b,Total\nx,.25,.75,1\ny,1,0,1\nz,.5,.5,1", "'Total'"),
        ("policy,café,b,score\nx,.25,.75,.1\ny,1,0,.3\nz,.5,.5,.2", "'score'"),
        (CLEAN.replace("1,0", "1,"), "read as probability 0"),
        ("arm,policy,probability\ncafé,x,.25\nb,x,.75\nCAFÉ,y,1\ncafé,z,.5\nb,Z,.5", "one arm"),
        ("Arm,x,y,z\ncafé,.25,1,.5\nb,.75,0,.5", "rows are arms"),
        (CLEAN.replace("policy", "arm"), ""),
    ],
)
def test_messy_text_reads_like_the_clean_file(file, content, note):
    notes = assert_clean(file(content))
    assert note in notes
    assert bool(notes) == bool(note)


def test_other_formats_and_frames(tmp_path):
    for name, write in {
        "parquet": FRAME.write_parquet,
        "xlsx": FRAME.write_excel,
        "jsonl": FRAME.write_ndjson,
    }.items():
        write(tmp_path / f"[a].{name}")
        assert_clean(tmp_path / f"[a].{name}")
    pandas = pd.DataFrame(FRAME.to_dict(as_series=False))
    for frame in (FRAME, FRAME.lazy(), pandas, pandas.set_index("policy"), FRAME.to_dict()):
        assert_clean(frame)
    np.save(tmp_path / "p.npy", np.float32(MATRIX))
    assert read_policies(tmp_path / "p.npy", notes := Notices()).arms == ["0", "1"]
    assert "numbered from 0" in notes.texts()[0]


def test_numeric_ids_name_the_policies(file):
    frame = pd.DataFrame(MATRIX, index=[11, 12, 13])
    for source in (frame, file(frame.to_csv(index_label="id"))):
        assert read_policies(source, Notices()).names == ["11", "12", "13"]


def test_a_workbook_keeps_all_digits_and_its_table_is_found(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "p.xlsx") as book:
        book.add_worksheet("Notes").write_row(0, 0, ["read", "me", "first", "please"])
        sheet = book.add_worksheet("Data")
        sheet.write_row(3, 1, ["Policy", 7, "007b", "c"])
        sheet.write_row(4, 1, ["007", 1 / 3, 2 / 3 - 1e-13, 1e-13])
    found = read_policies(tmp_path / "p.xlsx", Notices())
    assert (found.names, found.arms) == (["007"], ["7", "007b", "c"])
    np.testing.assert_allclose(found.matrix[0], [1 / 3, 2 / 3 - 1e-13, 1e-13], rtol=1e-14)


@given(policy_tables(most_arms=30))
def test_single_precision_and_three_decimals_are_accepted_and_noted(policies):
    for printed in (policies.astype(np.float32), policies.round(3)):
        found = read_policies(printed, notes := Notices())
        np.testing.assert_allclose(found.matrix.sum(axis=1), 1, atol=1e-12)
        np.testing.assert_allclose(found.matrix, policies, atol=0.02)
        changed = not np.array_equal(found.matrix, printed)
        assert changed == any("rescaled" in note for note in notes.texts())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("policy,a,b\nx,.5,.5\n\ny,0,0", "t.csv, row 4: every probability is 0"),
        ("policy,a,b\nx,.5,.5\ny,1.1,-.1", "row 3, column 'b': -0.1 is negative"),
        ("policy,a,b\nx,.5,.4", "row 2: the probabilities sum to 0.9"),
        ("policy,a,b\nx,.512,.478", "sum to 0.99,"),
        ("policy,a,b\nx,-0.693,-0.693", "log-probabilities"),
        ("policy,a,b\nx,-1.2,3\ny,0.4,-2", "logits"),
        ("policy,a,b\nx,1.2,3", "logits or weights"),
        ("policy,a,b\nx,.5,.5\ny,.5,half\nz,1,0", "row 3, column 'b': 'half' is not a number"),
        ("policy,a,b\nx,.5,NaN", "row 2, column 'b': 'NaN' is not a finite number"),
        ("policy,a,b\nx,.5,.5\ny,.5,", "row 3, column 'b': the cell is blank"),
        ("policy,a,b\nx,.5,.5\nx,1,0", "row 3, column 'policy': the policy 'x' appears twice"),
        ("policy,a,b\nx,.5,.5\n,1,0", "row 3, column 'policy': the name is blank"),
        ("policy,a,a\nx,.5,.5", "already has the column"),
        ("policy,7,7.0\nx,.5,.5", "already has the column"),
        ("policy,a,b\nx,0,5,0,5", "row 2: it has more fields than the header"),
        ('policy,a,b\n"x,.5,.5\ny,1,0\n', "row 2: a quote is never closed"),
        ("0.2,0.8\n0.5,0.5", "has no header"),
        ("policy,arm,probability\nx,a,.5\nx,a,.5", "row 3, column 'arm'"),
        ("policy,arm,p\nx,a,1", "no column 'probability'"),
        ("policy,a,b\n", "no rows"),
        ('policy,"a,b\nx,.5,.5\n', "row 1: a quote is never closed"),
        (
            "policy,a,b\nx,.5,.5\ny,1,0\nTotal,1.5,.5",
            "row 4, column 'policy': this looks like a tot",
        ),
        ("policy,a,b\nx,.5,.5\ny,1,0\n,1.5,.5", "totals row"),
        ("policy,arm,probability\nx,a,1\ny,b,1\nTotal,,2", "row 4, column 'policy': this looks"),
        ("arm,x,y\na,.2,.9\nb,.8,.1\nSum,1,1", "row 4, column 'arm': this looks like a totals"),
        ("arm,x,y\na,.2,.9\nb,.7,.1", "column 'x': the probabilities sum to 0.9"),
        ("item,x,y\na,.2,.9\nb,.8,.1", "title the first column `arm`"),
        ("", "is empty"),
        ("policy,é\n".encode() + b"\xe9,1", "row 2: the text is not UTF-8"),
        (b"PAR1 cut short", "damaged Parquet"),
        (b"PK\x03\x04 cut short", "not a readable workbook"),
        (b"\x93NUMPY cut short", "damaged"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a table"),
        ('{"policy": "x", "a": 1}\n{"policy": ', "row 2: not a JSON object"),
    ],
)
def test_faults_name_their_place_and_cause(file, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_policies(file(content), Notices())


def test_a_square_table_that_starts_with_arm_has_arms_as_rows(file):
    found = read_policies(file("arm,x,y\na,.8,.2\nb,.2,.8"), Notices())
    assert (found.names, found.arms) == (["x", "y"], ["a", "b"])


@pytest.mark.parametrize("arms", [["aB3x", "Ab3X"], ["a", "A"], ["1.1", "1.10"]])
def test_a_long_table_keeps_similar_arms_apart(arms):
    records = [{"policy": f"p{i}", "arm": arm, "probability": 1} for i, arm in enumerate(arms)]
    found = read_policies(records, Notices())
    assert (found.arms, found.matrix.tolist()) == (arms, [[1, 0], [0, 1]])


def test_arms_that_may_have_been_merged_are_pointed_out(file):
    def locate(policies, *names):
        table, rows = open_table({"arm": names}, "log", [], Notices()), pl.Series(range(len(names)))
        read_policies(file(policies), Notices()).locate_arms(
            table, "0", pl.Series(names), rows, notes := Notices()
        )
        return notes.texts()

    assert "'1.1' but never '1.10'" in locate("policy,1.1,1.10\nx,.5,.5", "1.1")[0]
    with pytest.raises(InputError, match="both have 'a' and 'A'"):
        locate("policy,arm,probability\nx,a,.5\nx,b,.5\ny,A,1", "a", "A")


def test_very_many_arms(file):
    arms = [f"a{place}" for place in range(20_000)]
    found = read_policies(file(f"policy,{','.join(arms)}\nx{',0.00005' * len(arms)}"), Notices())
    assert found.arms == arms
    np.testing.assert_allclose(found.matrix, 5e-5)


def test_absurd_arrays_and_plans_are_refused(tmp_path, file):
    with (tmp_path / "p.npy").open("wb") as npy:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 10**12)}
        np.lib.format.write_array_header_1_0(npy, header)
    with pytest.raises(InputError, match="damaged"):
        read_policies(tmp_path / "p.npy", Notices())
    with pytest.raises(InputError, match="is not a plan"):
        read_plan(file("[" * 100_000, "plan.json"))


def test_sizes_past_the_limits_are_refused_before_reading(tmp_path):
    with pytest.raises(InputError, match="past the limit"):
        read_policies(np.broadcast_to(0.5, (10**6, 1000)), Notices())
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(limits.LOADED_FILE_BYTES + 1)
    with pytest.raises(InputError, match="past the limit"):
        read_policies(tmp_path / "huge.csv", Notices())


@pytest.mark.parametrize(
    ("content", "kind", "values"),
    [
        ("arm;mean;std\nB;2,5;0\ncafé;1.234,5;1", "gaussian", [[1234.5, 1], [2.5, 0]]),
        ("arm,p\nb,1%\ncafé,0.5", "bernoulli", [[0.5, 1], [0.01, 1]]),
        ("arm,reward,count\nb,3,2\ncafé,1,5\nb,9,0", "observed", [[1, 5], [3, 2]]),
    ],
)
def test_rewards_are_matched_by_name(file, content, kind, values):
    found = read_rewards(file(content), read_policies(FRAME, Notices()), Notices())
    assert (found.kind, found.values.tolist()) == (kind, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("arm,p\nb,0.1", "no reward for the arm 'café'"),
        ("arm,p\nb,0.1\ncafé,2", "row 3, column 'p'"),
        ("arm,p\nb,0.1\ncafé,0\nb,0", "row 4, column 'arm'"),
        ("arm,mean,std\nb,0,-1\ncafé,0,1", "row 2, column 'std'"),
        ("arm,mean\nb,0\ncafé,0", "std of 0"),
        ("arm,p,reward\nb,0,0\ncafé,0,0", "both"),
    ],
)
def test_faulty_rewards(file, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_rewards(file(content), read_policies(FRAME, Notices()), Notices())
