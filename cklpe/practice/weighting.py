"""Which rows each policy is judged on under an estimator, and with what weights."""

import numpy as np

from cklpe.errors import InputError
from cklpe.files.names import NameIndex, fold
from cklpe.method.arrays import Floats, Ints
from cklpe.method.estimate.from_totals import ESTIMATORS
from cklpe.method.inference.groups import Group
from cklpe.notices import Notices
from cklpe.practice.logged import SAME_PROPENSITY, LoggedData
from cklpe.practice.plan_match import planned_behaviors

_WHOLE = 1e-3  # propensities this close to summing to 1 leave no room for another arm


def default_estimator(data: LoggedData, notices: Notices) -> str:
    if not data.propensities_vary:
        if not data.has_propensities:
            notices.note(
                "With no propensities, arm_means is used. It is biased if the choice of arm "
                "depended on the user, or if rewards drifted."
            )
        return "arm_means"
    if not data.has_propensities:
        raise InputError(
            "Some logs have no propensities, while in others they vary within an arm. Add them, "
            "or choose --estimator arm_means if rewards depend on the arm alone."
        )
    notices.note(
        "Propensities vary within an arm, so snips is used. If that is only because of a plan's "
        "clusters or batches, and rewards did not drift, --estimator arm_means is more precise."
    )
    return "snips"


def require_propensities(data: LoggedData, estimator: str) -> None:
    if not data.has_propensities:
        raise InputError(
            f"{estimator} needs propensities for every row. Give --propensity-column or --plan. "
            "If the choice of arm depended on neither the user nor the time, --estimator "
            "arm_means needs none."
        )


def groups_for(
    data: LoggedData, estimator: str, not_offered: Floats, notices: Notices, *, anytime: bool
) -> list[Group]:
    everyone, whole = np.arange(len(data.policies.names)), data.whole
    adaptive = data.maybe_adaptive
    if estimator == "arm_means":
        as_logged = (
            whole if (adaptive or anytime or not_offered.any()) and data.has_propensities else None
        )
        realised = whole.with_propensities(whole.counts / whole.size)
        return [Group(everyone, realised, as_logged, adaptive, not_offered)]
    require_propensities(data, estimator)
    if ESTIMATORS[estimator].pools:
        pooled = whole.with_propensities(mixture(data))
        return [Group(everyone, pooled, whole, adaptive, not_offered)]
    clusters = _own_clusters(data, notices)
    if clusters is None:
        return [Group(everyone, whole, whole, not_offered=not_offered)]
    groups, logged = [], np.array(data.behavior_names, dtype=object)[data.behaviors]
    for cluster, name in enumerate(data.plans[0].behavior_names):
        if (rows := (logged == fold(name)) & data.filled).any():
            own = data.evidence.by_arm(len(data.policies.arms), rows)
            groups.append(Group(np.flatnonzero(clusters == cluster), own, own))
    return groups


def _own_clusters(data: LoggedData, notices: Notices) -> Ints | None:
    """Each policy's cluster, if the rows are those of one plan with several clusters."""
    if len(data.plans) != 1 or len(data.plans[0].behaviors) == 1 or not data.follows_plans:
        return None
    index = NameIndex(data.plans[0].policies)
    places = [index.find(name) for name in data.policies.names]
    if None in places or len(set(places)) < len(data.plans[0].policies):
        notices.note("These are not the plan's policies, so each is judged on all the rows.")
        return None
    return data.plans[0].clusters[np.array(places)]


def mixture(data: LoggedData) -> Floats:
    """The behavior policies, averaged by their numbers of rows."""
    planned, arms = planned_behaviors(data.plans, data.policies.arms), data.evidence.arms
    total, seen = np.zeros(len(data.policies.arms)), np.count_nonzero(data.whole.samples)
    # With one propensity per arm, the logs share one behavior policy, whatever they name.
    labels = data.behaviors * (data.propensities_vary or bool(planned))
    for label in np.unique(labels[data.filled]):
        rows, name = (labels == label) & data.filled, data.behavior_names[label]
        behavior = np.zeros_like(total)
        behavior[arms[rows]] = data.most_propensity[rows]
        least = data.least_propensity[rows]
        steady = np.allclose(behavior[arms[rows]], least, rtol=SAME_PROPENSITY, atol=0)
        complete = np.count_nonzero(behavior) == seen or behavior.sum() > 1 - _WHOLE
        if name not in planned and not (steady and complete):
            raise InputError(
                "pooled needs every behavior policy in full, and the log does not show them. "
                "Give each plan with --plan, or use --estimator snips."
            )
        total += data.evidence.counts[rows].sum() * planned.get(name, behavior)
    return total / data.evidence.size
