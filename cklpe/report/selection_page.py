"""A selection as the page of `cklpe select --html`, or as a notebook shows it."""

from pathlib import Path
from typing import Any

from cklpe.files.atomic import write_bytes
from cklpe.practice.selection import Selection
from cklpe.practice.words.display import method_line, selection_columns, selection_rows
from cklpe.report.notebook import MOST_LISTED_IN_A_NOTEBOOK, notebook_output
from cklpe.report.render import Figure, PageTable, Spec, chart, page
from cklpe.report.vega import bundle

_MOST_DRAWN = 40
_MOST_LISTED = 5000
_TEMPLATE = "selection.html.j2"


def write_selection_page(path: Path, selection: Selection) -> None:
    values = _values(selection, _MOST_LISTED)
    html = page(_TEMPLATE, _charts(selection), bundle(), pictures=None, **values)
    write_bytes(path, html.encode(errors="replace"))


def selection_in_notebook(selection: Selection) -> str:
    values = _values(selection, MOST_LISTED_IN_A_NOTEBOOK)
    return notebook_output(_TEMPLATE, _charts(selection), **values)


def _charts(selection: Selection) -> dict[str, Spec]:
    return {"intervals": chart("intervals", rows=selection.policies.head(_MOST_DRAWN).to_dicts())}


def _values(selection: Selection, most_listed: int) -> dict[str, Any]:
    columns = selection_columns(selection)
    texts = selection_rows(selection)
    records = selection.policies.select(*columns, "withheld").head(most_listed).rows()
    rows: list[list[str | Figure]] = [
        [
            text if isinstance(value, str | bool) else Figure(value, text, record[-1] or "")
            for value, text in zip(record, row, strict=False)
        ]
        for record, row in zip(records, texts, strict=False)
    ]
    return {
        "selection": selection,
        "headline": selection.verdict.removesuffix(" ".join(selection.doubts)),
        "method": method_line(selection),
        "drawn": min(len(selection.policies), _MOST_DRAWN),
        "ranking": PageTable(list(columns.values()), rows),
    }
