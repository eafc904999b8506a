import numpy as np
import polars as pl
import pytest

from cklpe.errors import InputError
from cklpe.files import batches
from cklpe.files.names import NameIndex
from cklpe.notices import Notices
from cklpe.tables.log import extras
from cklpe.tables.log.roles import LogOptions, open_log

TITLES = ["plain", "late name"]


@pytest.fixture
def sources(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_BATCH_CELLS", 6)
    cells = {"plain": ["1", "2", "3", None, "5.5"], "late name": ["007", "1", "2", "3", "x"]}
    pl.DataFrame(cells).with_columns(arm=0, reward=1).write_csv(path := tmp_path / "log.csv")
    return [open_log(path, "", LogOptions(), NameIndex(["0"]), Notices()).reserving(TITLES, [])]


def test_a_column_that_only_begins_with_numbers_stays_text(sources):
    found = extras.read_features(sources, TITLES)
    np.testing.assert_array_equal(found["plain"], [1, 2, 3, np.nan, 5.5])
    assert found["late name"].to_list() == ["007", "1", "2", "3", "x"]


def test_too_many_cells_are_refused_while_they_are_read(sources, monkeypatch):
    monkeypatch.setattr(extras, "_MOST_FEATURE_CELLS", 7)
    with pytest.raises(InputError, match="2 features in 4 rows or more: 8 is past the limit of 7"):
        extras.read_features(sources, TITLES)
