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
    return len(found & set(map(fold, titles))) if len(cells) > 1 else 0, len(cells)


def find_header(name: str, records: Sequence[Cells], titles: Collection[str]) -> int:
    fits = [header_fit(record, titles) for record in records[:TITLE_ROWS]]
    if not any(cells for _, cells in fits):
        raise InputError(f"{name} is empty. Give a table as {FORMATS}.")
    best = max(fits)
    if best[0]:
        return fits.index(best)
    # No expected title: the first row that is full but for the corner above an index column.
    return next(
        place
        for place, (_, cells) in enumerate(fits)
        if cells == best[1] or (cells == best[1] - 1 > 0 and not (records[place][0] or "").strip())
    )
