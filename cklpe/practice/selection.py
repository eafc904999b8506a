"""`select`: from logs to the winner, and how sure that is."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.table import ROW
from cklpe.formatting import number
from cklpe.method.inference.estimators import ESTIMATORS
from cklpe.method.inference.ranking import Ranking, rank
from cklpe.practice.arguments import as_list, check_between, check_choice
from cklpe.practice.logged import LoggedData, combine, read_logs
from cklpe.tables.logs import Log, LogColumns
from cklpe.tables.plans import Plan, read_plan
from cklpe.tables.policies import read_policies

FORMAT_VERSION = 1
_NOTABLE_UNSEEN_MASS = 0.01


@dataclass(frozen=True, eq=False)
class Selection:
    """The ranking of the policies, best first, and how sure it is."""

    best: str
    verdict: str  # in plain words
    regret_bound: float | None  # allows for having picked among N; None if withheld
    estimator: str
    confidence: float
    finite_sample: bool
    samples: int
    # policy, value, lower, upper, could_be_best, effective_sample_size, largest_weight,
    # unseen_mass, withheld (the reason for a missing interval)
    policies: pl.DataFrame = field(repr=False)
    warnings: list[str]  # about what the data can support
    notes: list[str] = field(repr=False)  # about how the input was read

    def to_dict(self) -> dict[str, Any]:
        """What `cklpe select --json` prints."""
        return vars(self) | {"policies": self.policies.to_dicts(), "format_version": FORMAT_VERSION}


def select(
    policies: Any,
    log: Any,
    *,
    plan: Any = None,
    estimator: str | None = None,
    confidence: float = 0.95,
    reward_range: tuple[float, float] | None = None,
    arm_column: str = "arm",
    reward_column: str = "reward",
    propensity_column: str | None = None,
) -> Selection:
    """Rank `policies` on the data in `log`.

    Args:
        policies: A path, a polars or pandas frame, or an (N, K) array.
        log: A path, a frame, a dict of columns, or an array with the columns arm, reward and
            maybe propensity; or a list of these.
        plan: The `Plan` that the log followed, or its folder; or a list of these.
        estimator: `arm_means` by default, or `snips` if propensities vary within an arm.
        confidence: Of each interval, and of the regret bound.
        reward_range: (lowest, highest) possible reward, for finite-sample intervals.
        propensity_column: By default `propensity`, if there is one; "" for none.

    Raises:
        InputError: For input that cannot be used, naming the cause and the fix.
    """
    if estimator is not None:
        check_choice("estimator", estimator, ESTIMATORS)
    check_between("confidence", confidence, 0.5, 1)
    notes: list[str] = []
    table = read_policies(policies, notes)
    plans = [given if isinstance(given, Plan) else read_plan(given) for given in as_list(plan)]
    columns = LogColumns(arm_column, reward_column, propensity_column)
    logs = read_logs(as_list(log), table, columns, notes)
    if reward_range is not None:
        reward_range = _checked_range(reward_range, logs)
    data = combine(logs, plans, table, notes)
    estimator = estimator or _default_estimator(data, notes)
    groups = data.for_estimator(estimator, notes)
    ranking = rank(
        table.matrix, groups, estimator, confidence=confidence, reward_range=reward_range
    )
    return Selection(
        best=table.names[ranking.best],
        verdict=_verdict(ranking, table.names, confidence),
        regret_bound=None if math.isnan(ranking.regret_bound) else ranking.regret_bound,
        estimator=estimator,
        confidence=float(confidence),
        finite_sample=reward_range is not None,
        samples=round(data.evidence.size),
        policies=_table(ranking, table.names),
        warnings=_warnings(ranking, data, estimator),
        notes=notes,
    )


def _checked_range(given: Any, logs: list[Log]) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -1e50 < low < high < 1e50:
        raise InputError(f"reward_range is {given!r}. Give the lowest reward, then the highest.")
    for log in logs:
        for end in ("lowest", "highest"):
            for value, row in log.groups.filter(~pl.col(end).is_between(low, high))[
                end, ROW
            ].rows():
                problem = f"{value:g} is outside the reward range {low:g} to {high:g}. Widen it."
                raise log.error(log.row_of("reward", value, row), "reward", problem)
    return low, high


def _default_estimator(data: LoggedData, notes: list[str]) -> str:
    if not data.propensities_vary:
        if not data.has_propensities:
            notes.append(
                "With no propensities, arm_means is used. It is biased if the choice of arm "
                "depended on the user, or if rewards drifted."
            )
        return "arm_means"
    if not data.has_propensities:
        raise InputError(
            "Some logs have no propensities, while in others they vary within an arm. Add them, "
            "or choose --estimator arm_means if rewards depend on the arm alone."
        )
    notes.append(
        "Propensities vary within an arm, so snips is used. If that is only because of clusters "
        "or batches, and rewards did not drift, --estimator arm_means is more precise."
    )
    return "snips"


def _table(ranking: Ranking, names: list[str]) -> pl.DataFrame:
    return (
        pl.DataFrame(
            {
                "policy": names,
                "value": ranking.values,
                "lower": ranking.lower,
                "upper": ranking.upper,
                "could_be_best": ranking.could_be_best,
                "effective_sample_size": ranking.diagnostics.effective_samples,
                "largest_weight": ranking.diagnostics.largest_weight,
                "unseen_mass": ranking.diagnostics.unseen_mass,
                "withheld": pl.Series(ranking.withheld.tolist(), dtype=pl.String),
            }
        )
        .fill_nan(None)
        .sort("value", descending=True, nulls_last=True, maintain_order=True)
    )


def _verdict(ranking: Ranking, names: list[str], confidence: float) -> str:
    best, rivals = names[ranking.best], int(ranking.could_be_best.sum()) - 1
    best = f"Policy {best}" if best.isdigit() else best
    if reason := ranking.withheld[ranking.best]:
        return f"This log cannot support a conclusion. {best} is listed first, but {reason}."
    if len(names) == 1:
        return f"{best} is the only policy."
    sure = f"at {100 * confidence:g}% confidence"
    if rivals == 0:
        return f"{best} is the best of the {len(names):,} policies, {sure}."
    others = "1 other policy" if rivals == 1 else f"{rivals:,} other policies"
    return (
        f"{best} leads, but {others} could still be the best. Choosing it loses at most "
        f"{number(ranking.regret_bound)} against the best, {sure}."
    )


def _warnings(ranking: Ranking, data: LoggedData, estimator: str) -> list[str]:
    count, evidence = len(ranking.values), data.by_arm()
    warnings = [
        f"No interval for {policies:,} of {count:,} policies: {reason}."
        for reason, policies in Counter(filter(None, ranking.withheld)).items()
    ]
    effective = ranking.diagnostics.effective_samples[ranking.best]
    if effective < 0.01 * evidence.size:
        warnings.append(
            f"The leader's estimate rests on an effective {number(effective)} of "
            f"{evidence.size:,.0f} rows; its largest weight is "
            f"{number(ranking.diagnostics.largest_weight[ranking.best])}. "
            "`cklpe design` plans data that suits these policies."
        )
    if (unseen := ranking.diagnostics.unseen_mass.max()) > _NOTABLE_UNSEEN_MASS:
        warnings.append(
            f"Up to {unseen:.0%} of a policy's mass is on arms that the log cannot see. Intervals "
            "allow such arms any reward in the range of the others."
        )
    if ranking.best_is_beaten:
        warnings.append(
            f"The leader under {estimator} owes its place to noise in the weights: a steadier "
            "estimate shows another policy to be better. Try --estimator snips."
        )
    if estimator == "arm_means" and data.propensities_vary and not data.follows_plans:
        warnings.append(
            "Propensities vary within an arm. If they depended on the user, or rewards drifted, "
            "arm_means is biased and its intervals do not hold."
        )
    if data.has_propensities and not data.follows_plans:
        # Five standard errors, as many arms are tested.
        excess = evidence.weighted_counts - 1 - 5 * np.sqrt(evidence.squared.mass) / evidence.size
        if excess.max() > 0:
            warnings.append(
                f"The arm {data.policies.arms[excess.argmax()]!r} was played far more often than "
                "its propensities allow. Check them, and whether the log was filtered."
            )
    return warnings
