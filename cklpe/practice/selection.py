"""The result of `select` and `find_best`."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from cklpe.method.infer.ranking import Estimates, Ranking, rank
from cklpe.method.infer.stopping import standing
from cklpe.notices import Kind, Notices
from cklpe.practice.analysis import Analysis
from cklpe.practice.checks.stakes import Stakes
from cklpe.practice.checks.verdict import check_verdict
from cklpe.practice.words.assumptions import assumptions
from cklpe.practice.words.verdict import verdict, warnings

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Selection:
    """The ranking of the policies, best first, and how sure it is. A notebook shows it as a page.

    Attributes:
        best: The policy with the best estimate.
        verdict: How sure that is, in plain words.
        regret_bound: The most that choosing `best` loses, at `confidence`; None if withheld. It
            allows for having picked among all the policies.
        estimator: The one that was used.
        confidence: Of each interval, and of the regret bound.
        finite_sample: Whether the bounds hold at any sample size.
        samples: How many the ranking rests on.
        policies: A row for each: `policy`, `value`, `lower`, `upper`, `could_be_best`,
            `effective_sample_size`, `largest_weight`, `unseen_mass` and `withheld`, the reason for
            a missing interval. With a baseline, also `lift`, `lift_lower` and `lift_upper`.
        warnings: What the data cannot support. The doubts come first.
        notes: How the input was read.
        doubts: Why the ranking may not mean what it seems to. The verdict spells them out.
        minimize: Whether lower was taken as better.
        baseline: The policy over which the lifts are.
        anytime: Whether the statements hold however often one looks.
        epsilon: Regret that does not matter.
        done: With `anytime`, whether `best` is certified to be within `epsilon`, or within 0.
        samples_to_go: With `epsilon`, roughly how many more like those so far it takes.
        assumptions: What the verdict rests on and the log cannot show, a line each.

    Example:
        >>> import cklpe
        >>> log = {"arm": [0, 1], "reward": [100, 105], "sent": [1000, 1000]}
        >>> found = cklpe.select([[1, 0], [0, 1]], log, trials_column="sent")
        >>> found.best, found.policies["could_be_best"].to_list()
        ('1', [True, True])
        >>> round(found.to_dict()["regret_bound"], 3)
        0.018
    """

    best: str
    verdict: str
    regret_bound: float | None
    estimator: str
    confidence: float
    finite_sample: bool
    samples: int
    policies: pl.DataFrame = field(repr=False)
    warnings: list[str]
    notes: list[str] = field(repr=False)
    doubts: list[str] = field(default_factory=list, repr=False)
    minimize: bool = False
    baseline: str | None = None
    anytime: bool = False
    epsilon: float | None = None
    done: bool | None = None
    samples_to_go: int | None = None
    assumptions: list[str] = field(default_factory=list, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `cklpe select --json` prints."""
        return vars(self) | {"policies": self.policies.to_dicts(), "format_version": FORMAT_VERSION}

    def _repr_html_(self) -> str:
        from cklpe.report.selection_page import selection_in_notebook

        return selection_in_notebook(self)


def selection_of(
    analysis: Analysis, notices: Notices, confidence: float, baseline: int | None = None
) -> Selection:
    logged = analysis.logged
    estimates = analysis.estimates
    guarantee = analysis.guarantee
    names = logged.policies.names
    ranking = rank(
        estimates, confidence, best=int(np.nanargmax(analysis.merits)), baseline=baseline
    )
    samples = round(logged.cells.count.sum())
    within = ranking.regret_bound <= (guarantee.epsilon or 0)
    to_go = None
    if guarantee.epsilon:
        found = standing(estimates, ranking.best, guarantee.epsilon, 1 - confidence)
        to_go = 0 if within else max(roughly(found.samples_to_go(samples)), 1)
    stakes = Stakes(analysis, ranking, confidence)
    check_verdict(analysis, stakes, notices)
    doubts = notices.texts(Kind.DOUBT)
    table = _table(estimates, ranking, names, logged.sign)
    return Selection(
        best=names[ranking.best],
        verdict=verdict(analysis, ranking, confidence, doubts, to_go),
        regret_bound=None if math.isnan(ranking.regret_bound) else ranking.regret_bound,
        estimator=analysis.estimator,
        confidence=float(confidence),
        finite_sample=guarantee.reward_range is not None,
        samples=samples,
        policies=table[np.argsort(-analysis.merits, kind="stable")],
        warnings=doubts + warnings(analysis, ranking) + notices.texts(Kind.WARNING),
        notes=notices.texts(Kind.NOTE),
        doubts=doubts,
        minimize=logged.sign < 0,
        baseline=None if baseline is None else names[baseline],
        anytime=guarantee.anytime,
        epsilon=guarantee.epsilon,
        done=within and not doubts if guarantee.anytime else None,
        samples_to_go=to_go,
        assumptions=assumptions(analysis, stakes),
    )


def roughly(count: float) -> int:
    """To two digits."""
    return math.ceil(float(f"{min(count, 1e18):.2g}"))


def _table(estimates: Estimates, ranking: Ranking, names: list[str], sign: float) -> pl.DataFrame:
    def signed(titles: list[str], value: Any, lower: Any, upper: Any) -> dict[str, Any]:
        columns = (value, lower, upper) if sign > 0 else (0.0 - value, 0.0 - upper, 0.0 - lower)
        return dict(zip(titles, columns, strict=True))

    columns = {
        "policy": names,
        **signed(["value", "lower", "upper"], estimates.values, ranking.lower, ranking.upper),
        "could_be_best": ranking.could_be_best,
        "effective_sample_size": estimates.effective_samples,
        "largest_weight": estimates.largest_weight,
        "unseen_mass": estimates.unseen_mass,
        "withheld": pl.Series(
            [reason and reason.value for reason in estimates.bounds.withheld], dtype=pl.String
        ),
    }
    if ranking.lifts is not None:
        columns |= signed(["lift", "lift_lower", "lift_upper"], *ranking.lifts)
    return pl.DataFrame(columns).fill_nan(None)
