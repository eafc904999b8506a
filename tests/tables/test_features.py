import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.errors import InputError
from cklpe.notices import Notices
from cklpe.tables.features import encoded, feature_matrix, refuse_too_many, typed

NAMES = [f"name {number}" for number in range(30)]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "NA", " 2.5", None], [1, None, 2.5, None]),
        (["1,5", "20%", "n/a", "3"], [1.5, 0.2, None, 3]),
        (["NA", "na", "N/A", "null", "None", "7%"], [None] * 5 + [0.07]),
        (["TRUE", "false", None], [True, False, None]),
        (["1%", "2%", "3%", "4%", "5%", "many"], None),
        (["NA", "na", "N/A", "null", "None", "many", "1"], None),
        (["true", "1"], None),
        (["F", "M", "1"], None),
        (["NA", "NA"], None),
    ],
)
def test_each_column_is_typed_by_all_of_its_own_cells(cells, expected):
    frame = pl.DataFrame({"own": cells, "names": "word", "blanks": "NA", "numbers": "1,25"})
    found = typed(frame)
    assert found["own"].to_list() == (expected or cells)
    assert found.drop("own").row(0) == ("word", "NA", 1.25)


@given(st.lists(st.sampled_from([None, *NAMES, "rare", "rarer"]), min_size=1, max_size=60))
def test_the_commonest_levels_get_an_indicator_each(cells):
    cells = 3 * cells
    levels = sorted(set(cells), key=lambda level: (-cells.count(level), level or ""))[:30]
    found = feature_matrix(pl.DataFrame({"text": cells}, {"text": pl.String}), Notices())
    if len(levels) == 1:
        assert found is None
    else:
        assert found.tolist() == [[cell == level for level in levels] for cell in cells]


def texts(count):
    """Features of 30 indicators each."""
    return encoded(pl.DataFrame({"t": NAMES}), Notices()) * count


@pytest.mark.parametrize(("count", "rows"), [(200, 50_000), (333, 6000), (1, 10_000_000)])
def test_features_up_to_the_limits_are_taken(count, rows):
    assert refuse_too_many(texts(count), rows) is None


@pytest.mark.parametrize(
    ("count", "rows", "words"),
    [
        (201, 6001, "features of 6,001 rows: 6,030 is past the limit of 6,000. Give fewer"),
        (334, 60, "10,020 is past the limit of 10,000.* 't' counts as 30"),
        (1, 10_000_001, "10,000,001 rows × 30 features.* limit of 300,000,000.* random sample"),
    ],
)
def test_features_past_a_limit_are_refused(count, rows, words):
    with pytest.raises(InputError, match=words):
        refuse_too_many(texts(count), rows)


def test_a_matrix_that_is_too_large_to_store_is_refused():
    cells = pl.Series(np.arange(200_000.0))
    frame = pl.DataFrame({f"x{number}": cells for number in range(501)})
    with pytest.raises(InputError, match="200,000 rows × 501 features"):
        feature_matrix(frame, Notices())
