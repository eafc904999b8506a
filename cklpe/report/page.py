"""A sweep's report."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from cklpe.errors import without_passwords
from cklpe.files.atomic import write_bytes
from cklpe.report import render
from cklpe.report.charts import sweep_charts
from cklpe.report.comparison import answer, by_problem, gain_table
from cklpe.report.render import Figure, PageTable, Spec, figure
from cklpe.report.stops import stop_charts, stop_summary, stop_table
from cklpe.report.vega import bundle
from cklpe.report.wording import cell_name, problem_title
from cklpe.tables.sweep_results import CellResult, SweepResults, grouped_remarks, typical_budget

_COLUMNS = {
    "n_bound_gap_free": "gap-free bound",
    "sigma_kl": "σ_KL",
    "sigma_c": "σ_c",
    "m_sigma_c_sq": "M·σ_c²",
    "cluster_gap": "Δ",
    "r_star": "R_*",
}
_EXPLAINED = ("n_empirical", "n_empirical_high", "n_bound", "n_stop", "n_bound_gap_free", "sigma_c")


def _cell_row(cell: CellResult, budget: int) -> list[str | Figure]:
    def metric(name: str, suffix: str = "") -> Figure:
        return figure(cell.metrics[name], suffix, cell.reasons.get(name, ""))

    needed = cell.metrics["n_empirical"]
    bound = cell.metrics["n_bound"]
    return [
        cell.problem,
        cell.method,
        metric("n_empirical"),
        Figure(cell.metrics["n_empirical_low"], cell.interval),
        figure(cell.regret_at(budget)),
        metric("n_bound", cell.bound_mark),
        figure(bound / needed if bound and needed else None, "×"),
        *map(metric, _COLUMNS),
    ]


def _cell_table(cells: list[CellResult]) -> PageTable:
    budget = typical_budget(cells) if cells else 0
    header = ["problem", "method", "n_empirical", "95% interval", f"regret at {budget:,}"]
    header += ["n_bound", "bound / measured", *_COLUMNS.values()]
    return PageTable(header, [_cell_row(cell, budget) for cell in cells])


def _remarks(cell: CellResult) -> list[str]:
    missing = [f"no {key}: {cell.reasons[key]}" for key in _EXPLAINED if key in cell.reasons]
    skipped = [f"skipped: {cell.reason.rstrip('.')}"] if cell.status == "skipped" else []
    return [*skipped, *cell.notes, *missing]


def _grouped_remarks(cells: list[CellResult]) -> list[str]:
    titled = [replace(cell, problem=f"{problem_title(cell)},") for cell in cells]
    return grouped_remarks(titled, _remarks)


def _ranked(results: SweepResults) -> list[CellResult]:
    return [cell for cells in by_problem(results.finished).values() for cell in cells]


def _named_charts(results: SweepResults) -> dict[str, dict[str, Spec]]:
    sections = sweep_charts(results, _ranked(results)) | {"stops": stop_charts(results)}
    return {
        section: {
            f"{section}_{place}" if len(specs) > 1 else section: spec
            for place, spec in enumerate(specs, start=1)
        }
        for section, specs in sections.items()
    }


def _flat(sections: dict[str, dict[str, Spec]]) -> dict[str, Spec]:
    return {name: spec for specs in sections.values() for name, spec in specs.items()}


def write_report(folder: Path, results: SweepResults, vega: Callable[[], str] = bundle) -> Path:
    sections = _named_charts(results)
    ranked = _ranked(results)
    html = render.page(
        "sweep.html.j2",
        _flat(sections),
        vega(),
        sections={section: list(specs) for section, specs in sections.items()},
        results=results,
        command=without_passwords(results.command),
        answer=answer(results),
        gains=gain_table(results),
        stops=stop_table(results),
        stop_summary=stop_summary(results),
        ranked=ranked,
        cell_table=_cell_table(ranked),
        remarks=_grouped_remarks(results.cells),
        cell_name=cell_name,
    )
    path = folder / "report.html"
    write_bytes(path, html.encode(errors="replace"))
    return path


def export_charts(folder: Path, results: SweepResults, image_format: str) -> list[Path]:
    return render.export(_flat(_named_charts(results)), folder / "charts", image_format)
