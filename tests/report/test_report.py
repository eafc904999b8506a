import itertools
from dataclasses import replace

import polars as pl
import pytest

from cklpe.cli import main
from cklpe.report.comparison import answer, gains
from cklpe.report.page import write_report
from cklpe.sweep.config.cells import plan_sweep
from cklpe.sweep.execution.cell_state import blank_result
from cklpe.tables.sweep_results import SweepResults, write_results, write_summary
from tests.support import compute

TINY = "seeds=2 repeats=40 budgets=[50,500] search_limit=100000"


def sweep_of(line, folder):
    sweep = plan_sweep(f"{TINY} {line}".split(), multirun=True)
    cells = [
        blank_result(cell, "skipped", cell.impossible) if cell.impossible else compute(cell, folder)
        for cell in sweep.cells
    ]
    return SweepResults("id", "name", line, baseline=sweep.study.baseline, cells=cells)


def open_report(page, folder, results):
    page.goto(write_report(folder, results).as_uri())
    page.wait_for_function(
        "[...document.querySelectorAll('.chart')].every(c => c.querySelector('svg.marks'))"
    )
    assert page.problems == page.outside == []
    return {
        chart.get_attribute("data-chart").rstrip("_0123456789")
        for chart in page.locator(".chart").all()
    }


@pytest.mark.parametrize(
    ("line", "expected", "absent"),
    [
        (
            "policies=20 arms=5",
            {"regret", "cluster_cost", "samples", "behaviors"},
            {"trend", "gain"},
        ),
        ("policies=8,20 arms=5 clusters=1,10", {"regret", "cluster_cost", "trend"}, {"gain"}),
        ("+experiment=lower_bound", {"failure", "trend"}, {"cluster_cost"}),
        ("+experiment=beyond_paper problem=random policies=4 arms=3", {"gain"}, set()),
        ("policies=1 clusters=1", {"samples"}, {"regret"}),
        ("policies=20 arms=5 budgets=[2] search_limit=0", {"behaviors"}, {"regret", "failure"}),
    ],
)
def test_the_charts_follow_the_swept_keys(line, expected, absent, page, tmp_path):
    results = sweep_of(line, tmp_path)
    write_summary(tmp_path, results)
    shown = open_report(page, tmp_path, results)
    assert expected <= shown
    assert not absent & shown
    assert page.locator("#cells tbody tr").count() == len(results.finished)
    terms = page.locator("dfn").all_inner_texts()
    assert terms.count("σ_c") == terms.count("cell") == 1


def test_charts_follow_the_width_of_the_page_and_keep_the_picked_cell(page, tmp_path):
    open_report(page, tmp_path, sweep_of("policies=20 arms=5 clusters=1,2", tmp_path))
    page.select_option("select", label="Problem “paper”, clusters=2 (2 clusters in all)")
    for width in (1400, 400):
        page.set_viewport_size({"width": width, "height": 800})
        page.wait_for_function(
            """width => [...document.querySelectorAll('.chart')].every(chart => {
                const drawn = chart.querySelector('svg.marks')?.getAttribute('width');
                return width - 100 < drawn && drawn < width;
            })""",
            arg=width,
        )
        page.wait_for_selector("[data-chart=behaviors] text:has-text('2: ')")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.problems == []


def test_two_hundred_cells_keep_a_short_legend(page, tmp_path):
    results = sweep_of("policies=20 arms=5 clusters=1,2", tmp_path)
    pairs = zip(range(200), itertools.cycle(results.cells))
    results.cells = [replace(cell, method=f"<i>{n}</i> {cell.method}") for n, cell in pairs]
    open_report(page, tmp_path, results)
    assert page.locator("[data-chart=regret] .role-legend-label").count() == 10
    assert page.locator("[data-chart=regret] .mark-line path").count() == 200
    assert page.locator("main i").count() == 0


def test_the_answer_and_the_gains_follow_n_empirical(tmp_path):
    results = sweep_of("policies=20 arms=5 clusters=1,2 design=barycenter,minimax", tmp_path)
    results.baseline = {"design": "barycenter"}
    for cell, needed in zip(results.cells, (900, 100, 600, None), strict=True):
        cell.metrics["n_empirical"] = needed
    assert answer(results).headline == "minimax clusters=1 needs the fewest samples: 100"
    assert answer(results).lines[0].startswith("On the problem “paper”, ")
    assert {method: ratios["paper"] for method, ratios in gains(results).items()} == {
        "minimax clusters=1": 6,
        "barycenter clusters=1": 2 / 3,
        "minimax clusters=2": 0,
    }


@pytest.mark.slow
def test_the_report_command_rebuilds_and_exports(tmp_path):
    results = sweep_of("policies=20 arms=5", tmp_path)
    original = write_report(tmp_path, results).read_bytes()
    write_results(tmp_path, results)
    (tmp_path / "report.html").unlink()
    for kind, start in (("svg", b"<svg"), ("png", b"\x89PNG")):
        assert main(["report", str(tmp_path), "--export", kind]) == 0
        assert (tmp_path / "charts" / f"regret.{kind}").read_bytes().startswith(start)
    assert (tmp_path / "report.html").read_bytes() == original


def test_stops_are_drawn_and_stored_beside_cells_that_have_none(page, tmp_path):
    line = "problem=random policies=6 arms=3 clusters=1 epsilon=0.1 stopping=none,anytime"
    results = sweep_of(line, tmp_path)
    assert "stops" in open_report(page, tmp_path, results)
    assert page.locator("#stops tbody tr").count() == 1
    write_summary(tmp_path, results)
    stops = pl.read_parquet(tmp_path / "summary.parquet").filter(budget=50)["n_stop"]
    assert stops.is_nan().to_list() == [True, False]
    assert stops[1] == results.cells[1].metrics["n_stop"]
