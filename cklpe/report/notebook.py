"""A page as the output of a notebook's cell, which needs no scripts and no network."""

from typing import Any

from cklpe.report.drawing import as_svg
from cklpe.report.render import Spec, page

MOST_LISTED_IN_A_NOTEBOOK = 100  # as the output is stored in the notebook's file


def notebook_output(template: str, specs: dict[str, Spec], **values: Any) -> str:
    pictures = {name: as_svg(spec) for name, spec in specs.items()}
    html = page(template, {}, "", pictures=pictures, **values)
    return html.encode(errors="replace").decode()  # a kernel cannot send lone surrogates
