"""The main job, on a real Ray and a real MLflow store."""

import json
import math
import re
import signal
import subprocess
import sys
from itertools import takewhile

import polars as pl
import psutil
import pytest
import yaml

from cklpe.report.render import PALETTE
from tests.launching import still_alive

PER_CELL = (
    "sigma_kl sigma_c m_sigma_c_sq n_empirical n_empirical_low n_empirical_high n_bound r_star"
)
PER_BUDGET = "regret regret_se failure_rate regret_bound"


def test_three_complete_runs(main_job, tmp_path):
    runs, client = main_job.runs(), main_job.client()
    assert sorted(run.info.run_name for run in runs) == [
        f"paper clusters={m}" for m in (1, 10, 100)
    ]
    assert len({run.data.tags["sweep_id"] for run in runs}) == 1
    for run in runs:
        run_id, params = run.info.run_id, run.data.params
        assert run.info.status == "FINISHED"
        assert (params["design"], params["policies"]) == ("barycenter", "1000")
        assert all(math.isfinite(run.data.metrics[name]) for name in PER_CELL.split())
        for name in PER_BUDGET.split():
            steps = sorted(metric.step for metric in client.get_metric_history(run_id, name))
            assert steps == json.loads(params["budgets"])
        (folder := tmp_path / run_id).mkdir()
        client.download_artifacts(run_id, "", str(folder))
        assert yaml.safe_load((folder / "config.yaml").read_text())["clusters"] == int(
            params["clusters"]
        )
        assert "ray" in json.loads((folder / "versions.json").read_text())
        assert len(pl.read_parquet(folder / "runs.parquet").filter(budget=1000)) == 1000
        assert (folder / "report.html").read_bytes() == (
            main_job.output / "report.html"
        ).read_bytes()


@pytest.mark.parametrize("budget", [1000, 10_000])
def test_ten_clusters_beat_one_and_a_hundred(main_job, budget):
    rows = main_job.summary(main_job.output).filter(budget=budget)
    found = {m: (regret, se) for m, regret, se in rows["clusters", "regret", "regret_se"].rows()}
    for rival in (1, 100):
        assert found[rival][0] - found[10][0] > 2 * math.hypot(found[rival][1], found[10][1])


def test_the_terminal_shows_progress_the_table_and_nothing_from_libraries(main_job):
    lines = main_job.done.stdout.splitlines()
    assert main_job.done.stderr == ""
    assert lines[0].startswith("3/3 cells")
    assert len(lines) < 15
    assert all(
        word in main_job.done.stdout for word in ("σ_c", "n_empirical", "n_bound", "cklpe ui")
    )


def test_results_do_not_depend_on_workers_shards_order_or_company(main_job, launcher):
    launcher.run("-m", "clusters=10,1,5000", "ray.cpus=1", "ray.shard_size=7", "output_dir=out")
    expected = main_job.summary(main_job.output).filter(pl.col("clusters") < 100)
    assert launcher.summary().sort("clusters", "budget").equals(expected)


def test_the_report_works_offline_and_sorts(main_job, page):
    page.goto((main_job.output / "report.html").as_uri())
    assert page.inner_text("h1").startswith("clusters=10 needs the fewest samples")
    page.wait_for_function(
        "[...document.querySelectorAll('.chart')].every(c => c.querySelector('svg.marks'))"
    )
    assert page.locator("[data-chart=regret] .mark-line path").count() == 3
    assert page.locator("[data-chart=regret] .mark-area path").count() == 3
    page.click("#cells th:has-text('σ_c') >> nth=0")
    methods = page.locator("#cells tbody td:nth-child(2)").all_inner_texts()
    assert methods == ["clusters=100", "clusters=10", "clusters=1"]
    page.select_option("select", "1")
    page.wait_for_selector("[data-chart=behaviors] text:has-text('1,000 policies')")
    for kind, start in (("SVG", b"<svg"), ("PNG", b"\x89PNG")):
        page.click("[data-chart=regret] summary")
        with page.expect_download() as download:
            page.click(f"[data-chart=regret] a:has-text('{kind}')")
        assert download.value.path().read_bytes().startswith(start)
        page.click("h1")
    assert page.problems == page.outside == []


def test_the_ui_shows_the_sweep_and_stops_cleanly(main_job, page):
    command = [sys.executable, "-m", "cklpe", "ui"]
    with subprocess.Popen(command, cwd=main_job.folder, stdout=subprocess.PIPE, text=True) as ui:
        try:
            printed = "".join(takewhile(lambda line: "Ctrl-C" not in line, ui.stdout))
            curves, side_by_side = re.findall(r"http://127\.0\.0\.1\S+", printed)
            family = psutil.Process(ui.pid).children(recursive=True)
            page.goto(side_by_side)
            for clusters in (1, 10, 100):
                page.get_by_text(f"paper clusters={clusters}", exact=True).first.wait_for()
            page.goto(curves)
            page.wait_for_selector(".js-plotly-plot .scatterlayer .trace")
            first = page.locator(".js-plotly-plot").first
            lines, axis = first.evaluate("plot => [plot.data, plot.layout.xaxis.type]")
            names = {line["name"] for line in lines if line["x"][::9] == [100, 100_000]}
            assert (len(names), axis) == (3, "log")
            colours = {line["name"]: line["marker"]["color"][:7] for line in lines}  # less alpha
            assert [colours[f"paper clusters={m}"] for m in (1, 10, 100)] == PALETTE[:3]
        finally:
            ui.send_signal(signal.SIGTERM)
    assert ui.returncode == 0
    assert still_alive(family) == []
