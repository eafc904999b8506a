"""What a plan collects and promises, in words."""

from cklpe.formatting import number
from cklpe.tables.plans.plan import Plan

_MOST_CLUSTERS_LISTED = 20


def plan_headline(plan: Plan) -> str:
    part = plan.in_contexts
    where = f" in {len(part.contexts):,} contexts" if part else ""
    if len(plan.samples) > 1:
        where += f", in {len(plan.samples):,} clusters"
    return (
        f"{plan.budget:,} samples, {plan.design} design, for {len(plan.policies):,} policies on "
        f"{len(plan.arms):,} arms{where}."
    )


def cluster_table(plan: Plan) -> tuple[list[str], list[list[str]]]:
    """A header and rows; no rows for one behavior policy, or for very many."""
    listed = plan.behavior_names if 1 < len(plan.behaviors) <= _MOST_CLUSTERS_LISTED else []
    rows = [
        [name, f"{(plan.clusters == cluster).sum():,}", f"{plan.samples[cluster]:,}"]
        for cluster, name in enumerate(listed)
    ]
    return ["behavior", "policies", "samples"], rows


def plan_claims(plan: Plan, *, continues: bool) -> list[str]:
    """A line each. `continues`: the plan is a further batch, aimed with earlier data."""
    nearness = f"within {number(plan.epsilon)} of " if plan.epsilon > 0 else ""
    condition = (
        "if the estimates so far stay put" if continues else "however close the policies are"
    )
    model = (
        "dr estimator, known shares, rewards that vary around the model"
        if plan.in_contexts
        else "arm_means estimator, rewards that depend on the arm alone"
    )
    return [
        f"Largest importance weight: {number(plan.largest_weight)}",
        f"Accuracy: the selected policy is {nearness}the best with "
        f"probability {100 * (1 - plan.delta):g}%, {condition}.",
        f"This assumes the {model} with a standard deviation of {number(plan.noise_sd)} "
        "(--noise-sd), and near-normal errors.",
    ]
