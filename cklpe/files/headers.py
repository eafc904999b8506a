"""Finding the header below any titles."""

from collections.abc import Collection, Sequence

from cklpe.errors import InputError
from cklpe.files.names import fold
from cklpe.files.table import FORMATS

TITLE_ROWS = 50
_LONGEST_TITLE = 1000

Cells = Sequence[str | None]


def header_fit(record: Cells, titles: Collection[str]) -> tuple[int, int]:
    """How many expected titles a record holds, then how many cells."""
    cells = [cell for cell in record if cell and not cell.isspace()]
    found = {fold(cell) for cell in set(cells) if len(cell) <= _LONGEST_TITLE}
    # A lone cell is a caption above the table, even if it reads `Policy`.
    expected = len(found & set(map(fold, titles))) if len(cells) > 1 else 0
    return expected, len(cells)


def find_header(name: str, records: Sequence[Cells], titles: Collection[str]) -> int:
    fits = [header_fit(record, titles) for record in records[:TITLE_ROWS]]
    if not any(cells for _, cells in fits):
        raise InputError(f"{name} is empty. Give a table as {FORMATS}.")
    most_expected, most_cells = max(fits)
    if most_expected:
        return fits.index((most_expected, most_cells))

    # No expected title: the first row that is full but for the corner above an index column.
    def is_full(record: Cells, cells: int) -> bool:
        lacks_corner = 0 < cells == most_cells - 1 and not (record[0] or "").strip()
        return cells == most_cells or lacks_corner

    return next(row for row, (_, cells) in enumerate(fits) if is_full(records[row], cells))
