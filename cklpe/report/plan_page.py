"""A plan as a notebook shows it."""

import numpy as np

from cklpe.practice.words.plans import cluster_table, plan_claims, plan_headline
from cklpe.report.notebook import notebook_output
from cklpe.report.render import PageTable, chart
from cklpe.tables.plans.plan import Plan, collection_of

_MOST_DRAWN = 40


def plan_in_notebook(plan: Plan) -> str:
    samples = collection_of(plan).sizes @ plan.behaviors
    drawn = np.argsort(-samples, kind="stable")[:_MOST_DRAWN]
    bars = [
        {"arm": plan.arms[arm], "samples": samples[arm], "share": samples[arm] / plan.budget}
        for arm in drawn
    ]
    header, rows = cluster_table(plan)
    return notebook_output(
        "plan.html.j2",
        {"arms": chart("arms", rows=bars)},
        plan=plan,
        headline=plan_headline(plan),
        claims=plan_claims(plan, continues=plan.design == "adaptive"),
        drawn=len(drawn),
        clusters=PageTable(header, [[*row] for row in rows]),
    )
