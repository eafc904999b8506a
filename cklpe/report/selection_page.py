"""The page of `cklpe select --html`."""

from pathlib import Path

from cklpe.files.atomic import write_bytes
from cklpe.practice.selection import Selection
from cklpe.practice.words.display import method_line, selection_columns, selection_rows
from cklpe.report.render import Figure, PageTable, chart, page
from cklpe.report.vega import bundle

_MOST_DRAWN = 40
_MOST_LISTED = 5000


def write_selection_page(path: Path, selection: Selection) -> None:
    columns = selection_columns(selection)
    texts = selection_rows(selection)
    records = selection.policies.select(*columns, "withheld").head(_MOST_LISTED).rows()
    rows: list[list[str | Figure]] = [
        [
            text if isinstance(value, str | bool) else Figure(value, text, record[-1] or "")
            for value, text in zip(record, row, strict=False)
        ]
        for record, row in zip(records, texts, strict=False)
    ]
    drawn = selection.policies.head(_MOST_DRAWN).to_dicts()
    html = page(
        "selection.html.j2",
        {"intervals": chart("intervals", rows=drawn)},
        bundle(),
        selection=selection,
        headline=selection.verdict.removesuffix(" ".join(selection.doubts)),
        method=method_line(selection),
        drawn=len(drawn),
        ranking=PageTable(list(columns.values()), rows),
    )
    write_bytes(path, html.encode(errors="replace"))
