"""The data behind each chart of a sweep's report, whichever keys were swept."""

from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

from cklpe.report.comparison import by_problem, gains, samples_needed
from cklpe.report.render import PALETTE, Spec, chart
from cklpe.report.wording import problem_title, short_cell_name
from cklpe.tables.sweep_results import CellResult, SweepResults, problem_kind

MOST_PANELS = 24
MOST_ROWS = 30
_LEGEND_CHARACTERS = 76  # that fit across a panel
_WIDE = 720  # when exported; the page fits each chart to its place
_OTHERS = "other cells"
_GREY = "#c9ced6"
_SMALLEST_RATE = 1e-5  # on a log axis
_TREND_KEYS = ("policies", "arms", "design.uniform_share")
_LINE_LEGEND = {"symbolType": "stroke", "symbolStrokeColor": "#1c2430", "symbolSize": 300}

Row = dict[str, Any]
Panel = dict[str, CellResult]  # by their label in the panel, fewest samples first


def error_band(value: float, standard_error: float) -> dict[str, float]:
    """Two standard errors either way, kept well above 0 for a log axis."""
    return {"low": max(value - 2 * standard_error, value / 4), "high": value + 2 * standard_error}


def rows_title(title: str, cells: int) -> str:
    """For a chart with a row for each cell, up to `MOST_ROWS`."""
    return f"{title} (best {MOST_ROWS} of {cells})" if cells > MOST_ROWS else title


def _panels(cells: list[CellResult]) -> dict[str, Panel]:
    """A panel per problem; or, where that gives single curves or too many, per kind of problem."""
    problems = by_problem(cells)
    if len(problems) < len(cells) and len(problems) <= MOST_PANELS:
        return {
            problem_title(group[0]): {c.method: c for c in group} for group in problems.values()
        }
    one_method = len({cell.method for cell in cells}) == 1
    panels: dict[str, Panel] = {}
    for cell in sorted(cells, key=samples_needed):
        kind = problem_kind(cell.params)
        label = (cell.problem if one_method else cell.name).removeprefix(kind).strip()
        panels.setdefault(f"Problem “{kind}”", {})[label or cell.method] = cell
    return panels


def _coloured(rows: list[Row], field: str, favourites: Sequence[str] = ()) -> dict[str, Any]:
    """Rows and a colour encoding. Series past the palette are grey.

    The first `favourites` have the same colour in every panel; spare colours go in row order.
    """
    labels = list(dict.fromkeys(row[field] for row in rows))
    colours = {s: c for s, c in zip(favourites, PALETTE, strict=False) if s in labels}
    spare = [colour for colour in PALETTE if colour not in colours.values()]
    colours |= zip([s for s in labels if s not in colours], spare, strict=False)
    for row in rows:
        row["highlighted"] = row[field] in colours
        row["series"] = row[field] if row["highlighted"] else _OTHERS
    if len(labels) > len(colours):
        colours[_OTHERS] = _GREY
    scale = {"domain": list(colours), "range": list(colours.values())}
    # Grey goes underneath.
    rows.sort(key=lambda row: row["highlighted"])
    entry_width = max(map(len, colours), default=0) + 4
    legend = {"columns": min(max(_LEGEND_CHARACTERS // entry_width, 1), 4)}
    color = {"field": "series", "type": "nominal", "scale": scale, "legend": legend}
    return {"rows": rows, "color": color}


def _regret_rows(panel: Panel) -> list[Row]:
    rows = []
    for label, cell in panel.items():
        for point in cell.curve:
            if point["regret"] and point["budget"] in cell.params["budgets"]:
                keys = "budget", "regret", "regret_se", "regret_bound"
                band = error_band(point["regret"], point["regret_se"] or 0)
                rows.append({"cell": label, **{key: point[key] for key in keys}, **band})
    return rows


def _failure_chart(title: str, panel: Panel, labels: list[str]) -> Spec:
    exact = any(p["failure_exact"] is not None for cell in panel.values() for p in cell.curve)
    kinds = {
        "failure_rate": "simulated",
        "failure_exact": "exact",
        "failure_lower_bound": "lower bound",
    }
    rows = [
        {"cell": label, "kind": kind, "budget": point["budget"], "rate": point[metric]}
        | {"delta": cell.params["delta"], "has_exact": point["failure_exact"] is not None}
        for label, cell in panel.items()
        for metric, kind in kinds.items()
        for point in cell.curve
        if point[metric] is not None and (point[metric] >= _SMALLEST_RATE or not exact)
    ]
    return chart(
        "failure",
        title=f"{title} (points: simulated)" if exact else title,
        scale="log" if exact else "linear",
        kind_legend=_LINE_LEGEND if exact else None,
        **_coloured(rows, "cell", labels),
    )


def _without(label: str, key: str) -> str:
    """`label` less the word that sets `key`: the name of the line along that key."""
    start = f"{key.removeprefix('design.')}="
    return " ".join(word for word in label.split(" ") if not word.startswith(start))


def _cost_rows(panel: Panel) -> list[Row]:
    """A line per design and clustering; estimator and allocation leave σ_c as it is."""
    points: dict[tuple[str, str, Any], Row] = {}
    for label, cell in panel.items():
        params = cell.params
        if cell.metrics["m_sigma_c_sq"] is None:
            continue
        left_out = params["estimator"], params["allocation"], params["clustering"]
        design = " ".join(w for w in _without(label, "clusters").split(" ") if w not in left_out)
        clustering = params["clustering"] + (" auto" if params["clusters"] == "auto" else "")
        points[design, "" if params["clusters"] == 1 else clustering, params["clusters"]] = {
            "cell": label,
            "clusters": cell.metrics["clusters_used"],
            "cost": cell.metrics["m_sigma_c_sq"],
            "unclustered": (cell.metrics["sigma_kl"] or 1) ** 2,
        }
    rows = []
    for (design, clustering, _), point in points.items():
        # One cluster needs no clustering, so it starts the line of each that the design has.
        others = dict.fromkeys(c for d, c, m in points if d == design and c and m != "auto")
        for line in [clustering] if clustering or not others else others:
            rows.append(point | {"family": f"{design} {line}".strip() or "one cluster"})
    return rows


def _samples_rows(panel: Panel) -> list[Row]:
    kinds = {
        "n_empirical": "measured",
        "n_bound": "paper's bound",
        "n_bound_gap_free": "gap-free bound",
    }
    rows = []
    for label, cell in list(panel.items())[:MOST_ROWS]:
        low = cell.metrics["n_empirical_low"]
        high = cell.metrics["n_empirical_high"]
        rows += [
            {"cell": label, "kind": kind, "n": cell.metrics[metric]}
            | ({"low": low, "high": high} if high and kind == "measured" else {})
            for metric, kind in kinds.items()
            if cell.metrics[metric]
        ]
    return rows


def _trend_charts(cells: list[CellResult]) -> Iterator[Spec]:
    """The weights against each key of `_TREND_KEYS` that was swept."""

    def rows_of(key: str, metrics: dict[str, str]) -> list[Row]:
        rows: list[Row] = [
            {"cell": cell.name, "family": _without(short_cell_name(cell), key), "kind": kind}
            | {"x": cell.params[key], "y": cell.metrics[metric]}
            for cell in cells
            for metric, kind in metrics.items()
            if cell.params.get(key) is not None and cell.metrics[metric]
        ]
        spans: dict[str, set[float]] = {}
        for row in rows:
            spans.setdefault(row["family"], set()).add(row["x"])
        return [row for row in rows if len(spans[row["family"]]) > 1]

    weights = {"sigma_c": "measured", "sigma_bound_eta": "bound", "sigma_bound_safe": "bound"}
    for key in _TREND_KEYS:
        plots = {"largest weight σ_c": rows_of(key, weights)}
        if key == "policies" and any(cell.params["problem"] == "random" for cell in cells):
            distance = rows_of(key, {"barycenter_to_uniform": "measured"})
            plots["barycenter to uniform, total variation"] = distance
        for y_title, rows in plots.items():
            if rows:
                counts = key in ("policies", "arms")
                yield chart(
                    "trend",
                    title=f"Against {key}",
                    x_title=key,
                    y_title=y_title,
                    scale="log" if counts else "linear",
                    kind_legend=_LINE_LEGEND if any(r["kind"] == "bound" for r in rows) else None,
                    **({} if counts else {"x_axis": {}}),
                    **_coloured(rows, "family"),
                )


def _cluster_label(rank: int, cluster: Row) -> str:
    star = "★ " if cluster["holds_best"] else ""
    noun = "policy" if cluster["size"] == 1 else "policies"
    return f"{star}{rank}: {cluster['size']:,} {noun}, σ {cluster['sigma']:.3g}"


def _behaviors_chart(cells: list[CellResult]) -> Spec:
    previews = [cell.clusters or {} for cell in cells]
    rows = [
        {"cell": place, "cluster": _cluster_label(rank, cluster), "behavior": cluster["behavior"]}
        for place, preview in enumerate(previews)
        for rank, cluster in enumerate(preview["clusters"], start=1)
    ]
    arms = [{"cell": place, "arms": preview["arms"]} for place, preview in enumerate(previews)]
    return chart("behaviors", rows=rows, arms=arms)


def _favourites(panels: dict[str, Panel], results: SweepResults) -> list[str]:
    """All labels: in the grid's order if each can have a colour, else by their mean rank."""
    places = {cell.name: place for place, cell in enumerate(results.cells)}
    ranks: dict[str, list[int]] = {}
    firsts: dict[str, int] = {}
    for panel in panels.values():
        for rank, (label, cell) in enumerate(panel.items()):
            ranks.setdefault(label, []).append(rank)
            firsts.setdefault(label, places[cell.name])
    if len(ranks) <= len(PALETTE):
        return sorted(ranks, key=firsts.__getitem__)
    return sorted(ranks, key=lambda label: fmean(ranks[label]))


def sweep_charts(results: SweepResults, ranked: list[CellResult]) -> dict[str, list[Spec]]:
    """The charts of each section of the report. `ranked` is the order of its cell picker."""
    names = ("gain", "regret", "cluster_cost", "trend", "samples", "failure", "behaviors")
    sections: dict[str, list[Spec]] = {name: [] for name in names}
    if not ranked:
        return sections
    panels = _panels(results.finished)
    labels = _favourites(panels, results)
    sections["trend"] = list(_trend_charts(results.finished))
    costs = {title: _cost_rows(panel) for title, panel in panels.items()}
    families = list(dict.fromkeys(row["family"] for rows in costs.values() for row in rows))
    clusters_swept = len({cell.params["clusters"] for cell in ranked}) > 1

    for title, panel in panels.items():
        if rows := _regret_rows(panel):
            lines = _coloured(rows, "cell", labels)
            sections["regret"].append(chart("regret", title=title, **lines))
        if costs[title] and (clusters_swept or not sections["trend"]):
            lines = _coloured(costs[title], "family", families)
            sections["cluster_cost"].append(chart("cluster_cost", title=title, **lines))
        if rows := _samples_rows(panel):
            full_title = rows_title(title, len(panel))
            sections["samples"].append(chart("samples", title=full_title, rows=rows))
        if any(cell.curve for cell in panel.values()):
            sections["failure"].append(_failure_chart(title, panel, labels))
    for specs in sections.values():
        if len(specs) == 1:  # alone in its row
            specs[0]["width"] = _WIDE
    sections["behaviors"].append(_behaviors_chart(ranked))
    rows = [
        {"method": method, "problem": problem, "gain": gain}
        for method, ratios in gains(results).items()
        for problem, gain in ratios.items()
        if gain > 0
    ]
    if rows:
        sections["gain"].append(chart("gain", rows=rows))
    return sections
