import re

import polars as pl
import pytest

from cklpe import InputError
from cklpe.files.numbers import loose_numbers
from cklpe.notices import Notices
from cklpe.tables.policies import read_policies
from tests.files.reading import read, write


def rewards(folder, cells):
    lines = "".join(f"a;{cell}\n" for cell in cells.split("|"))
    return [row[2] for row in read(write(folder, f"arm;reward\n{lines}"))]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("$20.15|-$3|$ 1,200.5|($2.50)", [20.15, -3, 1200.5, -2.5]),
        ("1.200,50 €|3 €|1.078 €", [1200.5, 3, 1078]),
        ("yes|No|TRUE|f", [1, 0, 1, 0]),
        ("NA|null|n/a|1", [None, None, None, 1]),
        ("1.078|0.499|950", [1.078, 0.499, 950]),
        ("1.078|1.18|950", [1.078, 1.18, 950]),
        ("1.078|12.500|0", [1.078, 12.5, 0]),
        ("1.125|2|3", [1.125, 2, 3]),
        ("1.078|950|2,5", [1078, 950, 2.5]),
        ("1.078|950|1.200.000", [1078, 950, 1200000]),
        ("1,078|0.5|1,23,456", [1078, 0.5, 123456]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, cells, values):
    assert rewards(tmp_path, cells) == values


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("950|1.078", "row 3, column 'reward': '1.078' could have a decimal mark"),
        ("950|1,078", "'1,078' could have"),
        ("0.5|1.078|2,5", "'1.078' could have"),
        ("$1|€1", "row 3, column 'reward': '€1' is in another currency"),
        ("1|#N/A", "'#N/A' is not a number"),
        ("1|" + "x" * 200_000, "... (200,000 characters) is not a number"),
    ],
    ids=range(6),
)
def test_doubtful_numbers_are_refused(tmp_path, cells, message):
    with pytest.raises(InputError, match=re.escape(message)):
        rewards(tmp_path, cells)


def test_loose_numbers():
    assert loose_numbers(pl.Series(["1,5", "x", "inf", None])).to_list() == [1.5, None, None, None]
    assert loose_numbers(pl.Series([[1]])).to_list() == [None]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('a,1,"late\nb,2,\nc,3,"called, no answer"\n', "row 2: a quote opens here"),
        ('a,1,ok\na,1,"great\nb,2,ok\nc,3,27"\n', "row 3: a quote opens here"),
        ('a,1,"late\nb,2,\n', "row 2: a quote is never closed"),
        ("a,1,ok\nb,2", "row 3: the last row has 2 of 3 fields and no line end"),
        ("a,1,ok\nb,2,ok,,x\n", "row 3: it has more fields"),
    ],
)
def test_no_row_is_lost_in_silence(tmp_path, rows, message):
    for separator in ",\t":
        with pytest.raises(InputError, match=message):
            read(write(tmp_path, f"arm,reward,note\n{rows}".replace(",", separator)))


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ("a,1\nb,2,ok", ""),
        ("a,1\nb,2", ""),
        ("a,1,ok\nb,2\n", "row 3: the last row has 2 of 3 fields"),
        ('a,1,"one\ntwo, three, four"\nb,2,', ""),
        ('a,1,"steps:\n1, open\n2, read\n3, close\n4, leave"\nb,2,', ""),
        (f'a,1,"{"x" * 200_000}"\nb,2,', ""),
    ],
    ids=range(6),
)
def test_short_rows_and_long_cells_are_read(tmp_path, rows, note):
    found = read(write(tmp_path, f"arm,reward,note\n{rows}"), notes := Notices())
    assert [row[1:] for row in found] == [("a", 1), ("b", 2)]
    assert (note in "".join(notes.texts()), bool(notes.texts())) == (True, bool(note))


@pytest.mark.parametrize(
    ("encoding", "arms", "known"),
    [
        ("cp1252", ["größe", "thé", "5 €", "promoção"], True),
        ("cp1251", ["без скидки", "бесплатная доставка", "набор", "подарочная карта"], True),
        ("cp1251", ["да", "нет"], False),
        ("koi8_r", ["без скидки", "бесплатная доставка", "набор"], False),
        ("cp1253", ["δωρεάν αποστολή", "πακέτο", "δωροκάρτα"], False),
        ("cp1250", ["żółty", "zniżka", "wysyłka"], False),
        ("cp932", ["送料無料", "割引なし", "ギフトカード"], False),
        ("gbk", ["免费送货", "没有优惠", "礼品卡"], False),
        ("mac_roman", ["café", "größe"], False),
    ],
)
def test_code_pages_give_the_right_names_or_a_refusal(tmp_path, encoding, arms, known):
    text = f"policy,{','.join(arms)}\nx,1{',0' * (len(arms) - 1)}\n"
    try:
        found = read_policies(write(tmp_path, text.encode(encoding)), Notices()).arms
    except InputError as error:
        found = str(error)
    assert found == arms or (not known and "Save the file as UTF-8" in found)


def test_an_unclear_encoding_does_no_harm_in_an_unused_column(tmp_path):
    assert read(write(tmp_path, "arm,reward,note\na,1,нет\n".encode("cp1251"))) == [(2, "a", 1)]
