"""All the logs together, with the propensities of their plans."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints
from cklpe.method.inference.evidence import Evidence
from cklpe.notices import Notices
from cklpe.practice import plan_match
from cklpe.tables.log.reduce import Log
from cklpe.tables.plans import Plan
from cklpe.tables.policies import Policies

SAME_PROPENSITY = 1e-6  # relative; allows for single precision
_PLANNED_NAME = re.compile(r"\w+_[0-9a-f]{6}_\d+")  # as `design` names behavior policies


@dataclass(frozen=True)
class LoggedData:
    """Arrays have an entry per group: the rows of one log, stratum and arm."""

    policies: Policies
    plans: list[Plan]
    logs: list[Log]
    sign: float  # -1 if lower is better, in which case the evidence holds negated rewards
    evidence: Evidence  # propensities are 1 unless all rows have one
    blanks: Evidence
    behavior_names: list[str]  # folded. Rows that name none share one per log.
    behaviors: Ints
    periods: Ints  # all 0 unless a log without propensities has a column of time
    planned: NDArray[np.bool_]
    least_propensity: Floats  # NaN where unknown
    most_propensity: Floats

    @cached_property
    def whole(self) -> Evidence:
        return self.evidence.by_arm(len(self.policies.arms))

    @cached_property
    def played(self) -> NDArray[np.bool_]:
        """The arms that some policy plays."""
        if self.policies.table.shape[1] > 1:  # finding out would take a pass over all contexts
            return np.ones(len(self.policies.arms), dtype=bool)
        return self.matrix.max(axis=0) > 0

    @cached_property
    def matrix(self) -> Floats:
        """(N, K), for policies with one context."""
        return self.policies.table.dense()[:, 0]

    @property
    def chose_contexts(self) -> bool:
        """Whether all weights come from schedules that picked their contexts."""
        weighted = [log.source for log in self.logs if "weight" in log.source.columns]
        return bool(weighted) and all(source.chose_contexts for source in weighted)

    @property
    def filled(self) -> NDArray[np.bool_]:
        return self.evidence.samples > 0

    @property
    def zeros(self) -> Floats:
        return np.concatenate([log.zeros for log in self.logs])

    @property
    def has_propensities(self) -> bool:
        return not np.isnan(self.least_propensity[self.filled]).any()

    @cached_property
    def propensities_vary(self) -> bool:
        least = np.full(len(self.policies.arms), np.nan)
        np.fmin.at(least, self.evidence.arms, self.least_propensity)
        return bool(
            (self.most_propensity > least[self.evidence.arms] * (1 + SAME_PROPENSITY)).any()
        )

    @property
    def follows_plans(self) -> bool:
        return bool(self.planned[self.filled].all())

    @cached_property
    def planned_behaviors(self) -> list[int]:
        """Those that come from a plan, be it given or not."""
        named = [b for b, name in enumerate(self.behavior_names) if _PLANNED_NAME.fullmatch(name)]
        return sorted({*named, *self.behaviors[self.planned].tolist()})

    @property
    def maybe_adaptive(self) -> bool:
        """Whether earlier rewards may have steered later rows."""
        if len(self.plans) == 1 and self.follows_plans:
            return False
        if self.has_propensities:
            return self.propensities_vary
        return len(np.unique(self.behaviors[self.filled])) > 1

    def is_schedule(self, log: Log) -> bool:
        return bool(self.plans) or all(_PLANNED_NAME.fullmatch(name or "") for name in log.strata)


def combine(
    logs: list[Log], plans: list[Plan], policies: Policies, notices: Notices, *, minimize: bool
) -> LoggedData:
    known = plan_match.planned_behaviors(plans, policies.arms)
    names = [plan_match.behavior_names(log, known) for log in logs]
    planned = np.concatenate(
        [
            plan_match.planned_propensities(log, own, known, policies.arms)
            for log, own in zip(logs, names, strict=True)
        ]
    )
    evidence, blanks = (
        Evidence.joined(parts).with_propensities(planned)
        for parts in (
            [_aligned(place, logs) for place in range(len(logs))],
            [log.blanks for log in logs],
        )
    )
    filled, is_planned = evidence.samples > 0, ~np.isnan(planned)
    if plans and not is_planned.any():
        raise plan_match.unplanned_error(logs[0])
    if plans and (outside := evidence.samples[~is_planned].sum()):
        notices.note(f"{outside:,.0f} rows are from outside the given plans and were not checked.")
    least, most = (
        np.where(is_planned & filled, planned, np.concatenate([getattr(log, end) for log in logs]))
        for end in ("least_propensity", "most_propensity")
    )
    if np.isnan(least[filled]).any():
        evidence = evidence.with_propensities(np.ones(len(filled)))
    if evidence.rows and evidence.rows.unit is not None:
        evidence = replace(
            evidence, rows=replace(evidence.rows, unit=_numbered(evidence.rows.unit, notices))
        )

    labels = [name or f"\0{place}" for place, own in enumerate(names) for name in own]
    behavior_names, behaviors = np.unique(np.array(labels, dtype=object), return_inverse=True)
    periods = [
        (name or "") * ("period" in log.source.columns) for log in logs for name in log.strata
    ]
    data = LoggedData(
        policies,
        plans,
        logs,
        -1.0 if minimize else 1.0,
        evidence,
        blanks,
        behavior_names.tolist(),
        behaviors,
        np.unique(np.array(periods, dtype=object), return_inverse=True)[1],
        is_planned,
        least,
        most,
    )
    if (
        data.maybe_adaptive
        and not data.has_propensities
        and any(map(any, names))
        and not data.planned_behaviors
    ):
        notices.note(
            "The column `behavior` was taken to name logging policies that may have adapted to "
            "the rewards, which widens the intervals. If it means something else, rename it."
        )
    return data


def _aligned(place: int, logs: list[Log]) -> Evidence:
    """A log's evidence with its rows counted on, and blank ids if only other logs have units."""
    evidence, rows = logs[place].evidence, logs[place].evidence.rows
    if rows is None:
        return evidence
    if rows.unit is None and any(log.evidence.has_units for log in logs):
        rows = replace(rows, unit=np.zeros(len(rows.group), np.uint64))
    if rows.place is not None and place:
        rows = replace(rows, place=rows.place + sum(log.row_count for log in logs[:place]))
    return replace(evidence, rows=rows)


def _numbered(fingerprints: NDArray, notices: Notices) -> Ints:
    """Units numbered from 0. A row with a blank id is a unit of its own."""
    blank = fingerprints == 0
    distinct, known = np.unique(fingerprints[~blank], return_inverse=True)
    units = np.empty(len(blank), dtype=np.int64)
    units[~blank], units[blank] = known, len(distinct) + np.arange(blank.sum())
    if blank.any():
        notices.note(f"{blank.sum():,} rows name no unit, so each was taken as a unit of its own.")
    return units
