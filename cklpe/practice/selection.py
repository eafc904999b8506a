"""`select`: from logs to the winner, and how sure that is."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import polars as pl

from cklpe.errors import InputError, suggest
from cklpe.files.names import NameIndex
from cklpe.method.inference.estimators import ESTIMATORS
from cklpe.method.inference.ranking import Ranking, estimate, rank
from cklpe.practice.arguments import Source, as_list, as_logs, check_between, check_choice
from cklpe.practice.checks.drift import check_drift, with_shares_as_propensities
from cklpe.practice.checks.propensities import check_propensities
from cklpe.practice.checks.rewards import check_tails
from cklpe.practice.findings import Findings
from cklpe.practice.logged import LoggedData
from cklpe.practice.reading import read_data
from cklpe.practice.verdict import verdict, warnings
from cklpe.practice.weighting import default_estimator, groups_for
from cklpe.tables.log_columns import LogOptions
from cklpe.tables.plans import Plan, read_plan
from cklpe.tables.policies import read_policies

FORMAT_VERSION = 1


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
    # unseen_mass, withheld (the reason for a missing interval); with a baseline also lift,
    # lift_lower and lift_upper
    policies: pl.DataFrame = field(repr=False)
    warnings: list[str]  # about what the data can support; the doubts come first
    notes: list[str] = field(repr=False)  # about how the input was read
    doubts: list[str] = field(default_factory=list, repr=False)  # the verdict spells them out
    minimize: bool = False
    baseline: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `cklpe select --json` prints."""
        return vars(self) | {"policies": self.policies.to_dicts(), "format_version": FORMAT_VERSION}


def select(
    policies: Source,
    log: Source | list[Source],
    *,
    plan: Any = None,
    estimator: str | None = None,
    confidence: float = 0.95,
    reward_range: tuple[float, float] | None = None,
    baseline: str | int | None = None,
    minimize: bool | None = None,
    blank_reward: Literal["skip", "zero"] | None = None,
    arm_column: str = "arm",
    reward_column: str = "reward",
    propensity_column: str | None = None,
    count_column: str | None = None,
    trials_column: str | None = None,
    weight_column: str | None = None,
    unit_column: str | None = None,
) -> Selection:
    """Rank `policies` on the data in `log`.

    An option that says what a row means is left to the checks by default. A column's title may
    be "", which says that the log has no such column.

    Args:
        policies: A path, a polars or pandas frame, or an (N, K) array.
        log: A path, a frame, a dict of columns, a list of records, or an array with the columns
            arm, reward and maybe propensity; or a list of these.
        plan: The `Plan` that the log followed, or its folder; or a list of these.
        estimator: `arm_means` by default, or `snips` if propensities vary within an arm.
        confidence: Of each interval, and of the regret bound.
        reward_range: (lowest, highest) possible reward, for finite-sample intervals.
        baseline: The policy over which each one's lift is given.
        minimize: Whether lower is better. Values keep their sign.
        blank_reward: Whether a row with a blank reward is left out, or counts as 0.
        propensity_column: The probability that the row's arm had of being played.
        count_column: The row stands for that many identical samples.
        trials_column: The reward is the number of successes in that many trials.
        weight_column: The row was kept with chance 1 / weight.
        unit_column: Rows that share it, such as a user's, are not independent.

    Raises:
        InputError: For input that cannot be used, naming the cause and the fix.
    """
    if estimator is not None:
        check_choice("estimator", estimator, ESTIMATORS)
    check_between("confidence", confidence, 0.5, 1)
    findings = Findings()
    table = read_policies(policies, findings.notes)
    base = None if baseline is None else _find_baseline(str(baseline), table.names)
    plans = [given if isinstance(given, Plan) else read_plan(given) for given in as_list(plan)]
    options = LogOptions(
        arm_column,
        reward_column,
        propensity_column,
        count_column,
        trials_column,
        weight_column,
        unit_column,
        minimize,
        blank_reward,
    )
    data = read_data(as_logs(log), table, plans, options, findings)
    limits = None if reward_range is None else _checked_range(reward_range, data, findings)
    if estimator is None:
        data = with_shares_as_propensities(data, findings)
    offers = check_propensities(data, findings)
    chosen = estimator or default_estimator(data, findings.notes)
    groups = groups_for(data, chosen, offers.missed, findings.notes)
    if ESTIMATORS[chosen].pools and data.has_propensities:
        check_drift(data, findings)
    if limits is None:
        check_tails(data, findings)

    estimates = estimate(table.matrix, groups, chosen, limits)
    merits = estimates.values
    if offers.doubted:  # an arm gets no credit for traffic that it was not offered to
        merits = merits - table.matrix @ offers.missed * (merits - data.whole.lowest.min())
    ranking = rank(estimates, confidence, best=int(np.nanargmax(merits)), baseline=base)
    return Selection(
        best=table.names[ranking.best],
        verdict=verdict(ranking, data, confidence, findings.doubts),
        regret_bound=None if math.isnan(ranking.regret_bound) else ranking.regret_bound,
        estimator=chosen,
        confidence=float(confidence),
        finite_sample=limits is not None,
        samples=round(data.evidence.samples.sum()),
        policies=_table(ranking, table.names, data.sign)[np.argsort(-merits, kind="stable")],
        warnings=findings.doubts + warnings(ranking, data, chosen) + findings.warnings,
        notes=list(dict.fromkeys(findings.notes)),  # a log may be read more than once
        doubts=findings.doubts,
        minimize=data.sign < 0,
        baseline=None if base is None else table.names[base],
    )


def _find_baseline(name: str, names: list[str]) -> int:
    place = NameIndex(names).find(name)
    if place is None:
        raise InputError(
            f"The baseline {name!r} is not one of the policies. {suggest(name, names)}"
        )
    return place


def _checked_range(given: Any, data: LoggedData, findings: Findings) -> tuple[float, float] | None:
    """The range of the evidence's rewards, or None where it gives no guarantee."""
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -1e50 < low < high < 1e50:
        raise InputError(f"reward_range is {given!r}. Give the lowest reward, then the highest.")
    for log in data.logs:
        for ends in (log.evidence.lowest, log.evidence.highest):
            shown = data.sign * ends
            for group in np.flatnonzero(((shown < low) | (shown > high)) & np.isfinite(ends)):
                row = log.row_of("reward", log.sign * ends[group], log.first_rows[group])
                problem = f"{shown[group] + 0:g} is outside the reward range {low:g} to {high:g}."
                raise log.source.error(row, "reward", f"{problem} Widen it.")
    if data.evidence.has_units or data.evidence.is_weighted:
        kind = "unit" if data.evidence.has_units else "weight"
        findings.warnings.append(
            f"--reward-range gives no guarantee with {kind}s, since a {kind} larger than any so "
            "far may be yet to come. The intervals are large-sample ones."
        )
        return None
    return (low, high) if data.sign > 0 else (-high, -low)


def _table(ranking: Ranking, names: list[str], sign: float) -> pl.DataFrame:
    def signed(titles: list[str], value: Any, lower: Any, upper: Any) -> dict[str, Any]:
        columns = (value, lower, upper) if sign > 0 else (0.0 - value, 0.0 - upper, 0.0 - lower)
        return dict(zip(titles, columns, strict=True))

    columns = {
        "policy": names,
        **signed(["value", "lower", "upper"], ranking.values, ranking.lower, ranking.upper),
        "could_be_best": ranking.could_be_best,
        "effective_sample_size": ranking.diagnostics.effective_samples,
        "largest_weight": ranking.diagnostics.largest_weight,
        "unseen_mass": ranking.diagnostics.unseen_mass,
        "withheld": pl.Series(ranking.withheld.tolist(), dtype=pl.String),
    }
    if ranking.lifts is not None:
        columns |= signed(["lift", "lift_lower", "lift_upper"], *ranking.lifts)
    return pl.DataFrame(columns).fill_nan(None)
