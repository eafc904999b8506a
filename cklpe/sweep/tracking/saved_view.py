"""A saved view for MLflow's UI: one sweep's runs, with the main curves first and on log axes.

Left alone, the UI sorts three dozen metrics by name and draws budgets on a linear axis. It keeps
shared views as experiment tags; a browser test checks that it still reads this one.
"""

import json
from typing import Any
from urllib.parse import quote, urlencode

_SECTION = "cklpe"


def sweep_filter(sweep_id: str) -> str:
    return f"tags.sweep_id = '{sweep_id}'"


def _chart(metric: str, kind: str, **options: Any) -> dict[str, Any]:
    placed = {"uuid": f"cklpe-{metric}", "metricSectionId": _SECTION, "deleted": False}
    return placed | {"type": kind, "metricKey": metric, "runsCountToCompare": 30, **options}


def view_tag(sweep_id: str) -> tuple[str, str]:
    curve = {"xAxisKey": "step", "xAxisScaleType": "log", "lineSmoothness": 0, "range": {}}
    section = {"uuid": _SECTION, "name": "Step is the budget", "display": True, "isReordered": True}
    state = {
        "searchFilter": sweep_filter(sweep_id),
        "compareRunSections": [section | {"columns": 1, "cardHeight": 360}],
        "compareRunCharts": [
            _chart("regret", "LINE", scaleType="log", **curve),
            _chart("search_failure_rate", "LINE", scaleType="linear", **curve),
            _chart("n_empirical", "BAR"),
            _chart("m_sigma_c_sq", "BAR"),
        ],
        "isAccordionReordered": True,
    }
    return f"mlflow.sharedViewState.{sweep_id}", json.dumps(state)


def view_path(experiment_id: str, sweep_id: str) -> str:
    query = {"workflowType": "machine_learning", "compareRunsMode": "CHART"}
    query |= {"viewStateShareKey": sweep_id}
    return f"/#/experiments/{experiment_id}/runs?{urlencode(query, quote_via=quote)}"
