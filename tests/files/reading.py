"""Reading a log the way `select` does, for the tests of this folder."""

import polars as pl

from cklpe.files.batches import batches
from cklpe.files.sources import open_table
from cklpe.notices import Notices


def read(source, notes=None):
    """(row, arm, reward) for each row that is not blank."""
    table = open_table(source, "the log", ("arm", "reward"), Notices() if notes is None else notes)
    arm, reward = (table.require(title, "") for title in ("arm", "reward"))
    frame = pl.concat(batches(table, names=[arm], numbers=[reward]))
    rows = [(row, str(arm or "").strip(), reward) for row, arm, reward in frame.rows()]
    return [row for row in rows if row[1:] != ("", None)]


def write(folder, content, name="log.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name
