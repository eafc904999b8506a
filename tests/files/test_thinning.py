import numpy as np
import polars as pl
import pytest

from cklpe.files.sources import open_table
from cklpe.files.thinning import thinned
from cklpe.notices import Notices


@pytest.mark.parametrize("kind", ["csv", "parquet", "ndjson", "frame"])
@pytest.mark.parametrize("rows", [700, 5000, 300_000])
def test_runs_come_from_all_parts_and_know_their_places(tmp_path, kind, rows):
    source = frame = pl.DataFrame({"place": np.arange(rows), "text": "some words to fill a row"})
    if kind != "frame":
        getattr(frame, f"write_{kind}")(source := tmp_path / "table")
    found = thinned(open_table(source, "the table", (), Notices()).pieces(["0"]), 1000)
    assert found.length == rows
    assert min(rows, 1000) <= len(found.rows) < 1020
    np.testing.assert_array_equal(found.rows["0"].cast(int), found.positions)
    assert found.positions.max() > rows / 2
