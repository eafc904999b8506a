"""The report's part on `stopping=anytime`: samples to a certified winner."""

import math
from statistics import geometric_mean

from cklpe.formatting import number
from cklpe.report.charts import MOST_PANELS, MOST_ROWS, error_band, rows_title
from cklpe.report.comparison import by_problem
from cklpe.report.render import Figure, PageTable, Spec, chart, figure
from cklpe.report.wording import problem_title
from cklpe.tables.sweep_results import CellResult, SweepResults

_KINDS = {
    "n_stop": "certified stop",
    "n_lower_bound": "lower bound",
    "n_empirical": "in hindsight",
    "n_bound": "paper's bound",
}


def _stop(cell: CellResult) -> float:
    return cell.metrics["n_stop"] or math.inf


def _by_problem(results: SweepResults) -> dict[str, list[CellResult]]:
    """Each problem's stopped cells, from the earliest stop to the latest."""
    return by_problem([cell for cell in results.finished if cell.stops], _stop)


def _ratios(
    cell: CellResult, peers: list[CellResult], results: SweepResults
) -> tuple[float | None, float | None]:
    """The stop over the lower bound, and the baseline's earliest stop over this one."""
    stop = cell.metrics["n_stop"]
    bound = cell.metrics["n_lower_bound"]
    baselines = (peer.metrics["n_stop"] for peer in peers if results.in_baseline(peer))
    baseline = min(filter(None, baselines), default=None)
    return stop / bound if stop and bound else None, baseline / stop if stop and baseline else None


def _points(cell: CellResult) -> list[dict[str, str | float]]:
    points: list[dict[str, str | float]] = []
    for metric, kind in _KINDS.items():
        if samples := cell.metrics[metric]:
            points.append({"cell": cell.method, "kind": kind, "n": samples})
            if metric == "n_stop" and (error := cell.metrics["n_stop_se"]):
                points[-1] |= error_band(samples, error)
    return points


def stop_charts(results: SweepResults) -> list[Spec]:
    """One for each of the first problems; the table has them all."""
    charts = []
    for cells in list(_by_problem(results).values())[:MOST_PANELS]:
        if rows := [point for cell in cells[:MOST_ROWS] for point in _points(cell)]:
            title = rows_title(problem_title(cells[0]), len(cells))
            charts.append(chart("stops", title=title, rows=rows))
    return charts


def stop_table(results: SweepResults) -> PageTable | None:
    names = ("n_stop", "n_stop_se", "stop_failure_rate", "stop_limit_rate", "n_lower_bound")
    width = 2 if results.baseline else 1
    rows: list[list[str | Figure]] = [
        [cell.problem, cell.method]
        + [figure(cell.metrics[name], "", cell.reasons.get(name, "")) for name in names]
        + [figure(ratio, "×") for ratio in _ratios(cell, peers, results)[:width]]
        for peers in _by_problem(results).values()
        for cell in peers
    ]
    header = ["problem", "method", "n_stop", "standard error", "failure rate", "met the limit"]
    header += ["lower bound", *["stop / bound", "baseline / stop"][:width]]
    return PageTable(header, rows) if rows else None


def stop_summary(results: SweepResults) -> str | None:
    """A sentence on the method that stops first, of those that stopped on every problem."""
    problems = _by_problem(results)
    methods: dict[str, list[CellResult]] = {}
    for cell in (cell for peers in problems.values() for cell in peers if cell.metrics["n_stop"]):
        methods.setdefault(cell.method, []).append(cell)
    complete = [cells for cells in methods.values() if len(cells) == len(problems)]
    if not complete:
        return None
    best = min(complete, key=lambda cells: geometric_mean(map(_stop, cells)))
    stop = number(geometric_mean(map(_stop, best)) if len(best) > 1 else _stop(best[0]))
    winner = "a winner first," if len(methods) > 1 else "a winner"
    text = f"{best[0].method} certifies {winner} after {stop} samples"
    columns = zip(*(_ratios(cell, problems[cell.problem], results) for cell in best), strict=True)
    for ratios, words in zip(columns, ("the lower bound", "fewer than the baseline"), strict=True):
        if all(ratios) and set(ratios) != {1}:
            text += f", {number(geometric_mean(ratios))} times {words}"
    if len(problems) > 1:
        text += f" (geometric means over {len(problems)} problems)"
    return f"{text}."
