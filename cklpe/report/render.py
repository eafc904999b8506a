"""Filling the templates in dashboards/: Vega-Lite charts, tables and pages."""

import math
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import yaml

from cklpe.files.atomic import write_bytes
from cklpe.formatting import COLOURS, number
from cklpe.report.vega import VEGA_LITE
from cklpe.resources import resource_folder

Spec = dict[str, Any]

PALETTE = [*COLOURS, "#1c2430", "#7b3fa0", "#8c6d31"]
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_LOG_AXIS = {
    "tickCount": 5,
    "labelExpr": "datum.label && replace(format(datum.value, datum.value >= 1e6"
    " || datum.value < 1e-4 ? '~e' : ',~r'), '+', '')",
}


@dataclass(frozen=True)
class Figure:
    """A number in a table: what it sorts by, how it reads, and what hovering tells."""

    value: float | None
    text: str
    hint: str = ""


def figure(value: float | None, suffix: str = "", hint: str = "") -> Figure:
    if value is None or math.isnan(value):
        return Figure(None, "-", hint)
    return Figure(value, number(value) + suffix, hint)


@dataclass(frozen=True)
class PageTable:
    header: list[str]
    rows: list[list[str | Figure]]


@cache
def _template(name: str) -> Spec:
    return yaml.safe_load((resource_folder("dashboards") / "charts" / f"{name}.yaml").read_bytes())


def _fill(node: Any, values: dict[str, Any]) -> Any:
    if isinstance(node, dict):
        return {key: _fill(value, values) for key, value in node.items()}
    if isinstance(node, list):
        return [_fill(item, values) for item in node]
    return values[node[1:]] if isinstance(node, str) and node.startswith("$") else node


def chart(name: str, **values: Any) -> Spec:
    """The chart `dashboards/charts/NAME.yaml`, with each `$key` in it replaced by its value."""
    values = {"log_axis": _LOG_AXIS, "palette": PALETTE, "x_axis": _LOG_AXIS} | values
    return _fill(_template(name), values) | {"config": _template("theme")}


def page(template: str, specs: dict[str, Spec], vega: str, **values: Any) -> str:
    """A page that needs no network: the charting library, `vega`, is inside it."""
    loader = jinja2.FileSystemLoader(resource_folder("dashboards"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(template).render(specs=specs, vega=vega, **values)


def legible(node: Any) -> Any:
    """A chart's spec with its control characters escaped, since vl-convert aborts on them."""
    if isinstance(node, dict):
        return {key: legible(value) for key, value in node.items()}
    if isinstance(node, list):
        return [legible(item) for item in node]
    if isinstance(node, str):
        return _NOT_IN_XML.sub(lambda found: ascii(found[0])[1:-1], node)
    return node


def export(specs: dict[str, Spec], folder: Path, image_format: str) -> list[Path]:
    import vl_convert

    paths = [folder / f"{name}.{image_format}" for name in specs]
    for path, spec in zip(paths, map(legible, specs.values()), strict=True):
        if image_format == "svg":
            write_bytes(path, vl_convert.vegalite_to_svg(spec, VEGA_LITE).encode())
        else:
            write_bytes(path, vl_convert.vegalite_to_png(spec, VEGA_LITE, scale=3))
    return paths
