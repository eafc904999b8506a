"""All the logs together, checked against their plans and weighted for an estimator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import NameIndex, fold
from cklpe.files.sources import as_path
from cklpe.files.table import ROW
from cklpe.method.arrays import Floats, Ints
from cklpe.method.inference.estimators import ESTIMATORS
from cklpe.method.inference.evidence import Evidence, Moments
from cklpe.method.inference.ranking import Group
from cklpe.tables.logs import Log, LogColumns, read_log
from cklpe.tables.plans import Plan
from cklpe.tables.policies import Policies

_SAME = 1e-6  # relative; allows for single precision
_WHOLE = 1e-3  # propensities this close to summing to 1 leave no room for another arm


def read_logs(
    sources: list[Any], policies: Policies, columns: LogColumns, notes: list[str]
) -> list[Log]:
    if not sources:
        raise InputError("No log was given. Give at least one.")
    paths = [path.resolve() for source in sources if (path := as_path(source))]
    for path in {path for path in paths if paths.count(path) > 1}:
        raise InputError(f"{path} is given twice, so its rows would count double. Give it once.")
    labels = [f"log {n}" for n in range(1, len(sources) + 1)] if sources[1:] else ["the log"]
    return [
        read_log(source, label, policies, columns, notes)
        for source, label in zip(sources, labels, strict=True)
    ]


def _planned_behaviors(plans: list[Plan], policies: Policies) -> dict[str, Floats]:
    """The plans' behavior policies by name, on the arms of `policies`."""
    behaviors: dict[str, Floats] = {}
    for plan in plans:
        index = NameIndex(plan.arms)
        places = [index.find(arm) for arm in policies.arms]
        if all(place is None for place in places):
            raise InputError(
                "The plan shares no arm with the policies. Give the plan made for them."
            )
        padded = np.column_stack([plan.behaviors, np.zeros(len(plan.behaviors))])
        aligned = padded[:, [-1 if place is None else place for place in places]]
        behaviors |= dict(zip(map(fold, plan.behavior_names), aligned, strict=True))
    return behaviors


def _agrees(logged: Floats, planned: Floats) -> np.ndarray:
    printed = [
        np.isclose(logged, planned.round(digits), rtol=_SAME, atol=0) for digits in range(3, 9)
    ]
    return np.any([np.isclose(logged, planned, rtol=1e-3, atol=0), *printed], axis=0)


def _against_plans(log: Log, behaviors: dict[str, Floats], arms: list[str]) -> pl.DataFrame:
    """The log's groups with their `planned` propensity: NaN for rows from outside the plans."""
    groups = log.groups
    names = [fold(name) if name else None for name in groups["behavior"]]
    if behaviors and not any(names):
        if len(behaviors) > 1:
            raise InputError(
                f"{log.table.name} has no column `behavior`, which is needed with several behavior "
                "policies. Keep that column of schedule.csv, or leave out --plan."
            )
        names = [next(iter(behaviors))] * len(groups)
    planned = np.array(
        [
            behaviors[name][arm] if name in behaviors else np.nan
            for name, arm in zip(names, groups["arm"], strict=True)
        ]
    )
    for place in np.flatnonzero(planned == 0).tolist():
        arm = arms[groups["arm"][place]]
        raise log.error(groups[ROW][place], "arm", f"the plan never plays {arm!r}. Check the plan.")
    for end in ("p_low", "p_high") if "propensity" in log.columns else ():
        logged = groups[end].to_numpy()
        for place in np.flatnonzero(~_agrees(logged, planned) & ~np.isnan(planned)).tolist():
            raise log.error(
                log.row_of("propensity", logged[place], groups[ROW][place]),
                "propensity",
                f"{logged[place]:.6g} is at odds with the plan, which plays "
                f"{arms[groups['arm'][place]]!r} with probability {planned[place]:.6g}. Give the "
                "plan that this log followed, or leave out --plan.",
            )
    return groups.with_columns(behavior=pl.Series(names, dtype=pl.String), planned=planned)


def _with_weights(log: Log, groups: pl.DataFrame, source: int) -> pl.DataFrame:
    """Groups with the same columns for every log; the plan's propensities replace printed ones."""
    planned = pl.col("planned").fill_nan(None)
    exact = {"p_low": planned, "p_high": planned}
    for power in (1, 2):
        exact[f"mass{power}"] = pl.col("mass0") / planned**power
        exact[f"mean{power}"] = pl.when(planned.is_not_null()).then("mean0")
        exact[f"scatter{power}"] = pl.col("scatter0") / planned**power
    if "propensity" in log.columns:
        exact = {name: value.fill_null(pl.col(name)) for name, value in exact.items()}
    kept = "arm", "mass0", "mean0", "scatter0", "lowest", "highest"
    # Rows with no named behavior policy are taken to share one per log.
    behavior = pl.col("behavior").fill_null(f"\0{source}")
    return groups.select(*kept, behavior, planned=planned.is_not_null(), **exact)


@dataclass(frozen=True)
class LoggedData:
    policies: Policies
    plans: list[Plan]
    groups: pl.DataFrame
    evidence: Evidence  # an entry per row of `groups`; weights are 1 without propensities

    @property
    def has_propensities(self) -> bool:
        return not self.groups["p_low"].has_nulls()

    @property
    def propensities_vary(self) -> bool:
        spans = self.groups.group_by("arm").agg(pl.col("p_high").max() / pl.col("p_low").min())
        return bool((spans["p_high"] > 1 + _SAME).any())

    @property
    def follows_plans(self) -> bool:
        return bool(self.groups["planned"].all())

    def by_arm(self, groups: np.ndarray | slice = slice(None)) -> Evidence:
        return self.evidence.by_arm(len(self.policies.arms), groups)

    def for_estimator(self, estimator: str, notes: list[str]) -> list[Group]:
        everyone, whole = np.arange(len(self.policies.names)), self.by_arm()
        one_plan = len(self.plans) == 1 and self.follows_plans
        adaptive = not one_plan and (
            self.propensities_vary or self.groups["behavior"].n_unique() > 1
        )
        if estimator == "arm_means":
            as_logged = whole if adaptive and self.has_propensities else None
            realised = whole.with_propensities(whole.counts / whole.size)
            return [Group(everyone, realised, as_logged, adaptive)]
        if not self.has_propensities:
            raise InputError(
                f"{estimator} needs propensities for every row. Give --propensity-column or "
                "--plan, or use --estimator arm_means."
            )
        if ESTIMATORS[estimator].pools:
            return [Group(everyone, whole.with_propensities(self._mixture()), whole, adaptive)]
        clusters = self._own_clusters(notes)
        if clusters is None:
            return [Group(everyone, whole, whole)]
        groups, logged = [], self.groups["behavior"].to_numpy()
        for cluster, name in enumerate(self.plans[0].behavior_names):
            if (rows := logged == fold(name)).any():
                own = self.by_arm(rows)
                groups.append(Group(np.flatnonzero(clusters == cluster), own, own))
        return groups

    def _own_clusters(self, notes: list[str]) -> Ints | None:
        """Each policy's cluster, if the rows are those of one plan with several clusters."""
        if len(self.plans) != 1 or len(self.plans[0].behaviors) == 1 or not self.follows_plans:
            return None
        index = NameIndex(self.plans[0].policies)
        places = [index.find(name) for name in self.policies.names]
        if None in places or len(set(places)) < len(self.plans[0].policies):
            notes.append("These are not the plan's policies, so each is judged on all the rows.")
            return None
        return self.plans[0].clusters[np.array(places)]

    def _mixture(self) -> Floats:
        """The behavior policies, averaged by their numbers of rows."""
        planned = _planned_behaviors(self.plans, self.policies)
        mixture, seen = np.zeros(len(self.policies.arms)), self.groups["arm"].n_unique()
        for (name,), rows in self.groups.group_by("behavior", maintain_order=True):
            behavior = np.zeros_like(mixture)
            behavior[rows["arm"]] = rows["p_high"]
            steady = np.allclose(behavior[rows["arm"]], rows["p_low"], rtol=_SAME, atol=0)
            complete = rows["arm"].n_unique() == seen or behavior.sum() > 1 - _WHOLE
            if name not in planned and not (steady and complete):
                raise InputError(
                    "pooled needs every behavior policy in full, and the log does not show them. "
                    "Give each plan with --plan, or use --estimator snips."
                )
            mixture += float(rows["mass0"].sum()) * planned.get(name, behavior)
        return mixture / self.evidence.size


def combine(logs: list[Log], plans: list[Plan], policies: Policies, notes: list[str]) -> LoggedData:
    behaviors = _planned_behaviors(plans, policies)
    groups = pl.concat(
        _with_weights(log, _against_plans(log, behaviors, policies.arms), source)
        for source, log in enumerate(logs)
    )
    if plans and not groups["planned"].any():
        raise logs[0].error(
            logs[0].groups[ROW][0],
            "behavior",
            f"{logs[0].groups['behavior'][0]!r} is not a behavior policy of the plan. Give the "
            "plan that this log followed, or leave out --plan.",
        )
    if plans and (outside := groups.filter(~pl.col("planned"))["mass0"].sum()):
        notes.append(f"{outside:,.0f} rows are from outside the given plans and were not checked.")

    def column(name: str) -> Floats:
        return groups[name].cast(pl.Float64).to_numpy()

    plain, weighted, squared = (
        Moments(column(f"mass{k}"), column(f"mean{k}"), column(f"scatter{k}")) for k in range(3)
    )
    evidence = Evidence(
        groups["arm"].to_numpy(),
        plain,
        weighted,
        squared,
        1 / column("p_low"),
        column("lowest"),
        column("highest"),
    )
    if groups["p_low"].has_nulls():
        evidence = evidence.with_propensities(np.ones(len(groups)))
    return LoggedData(policies, plans, groups, evidence)
