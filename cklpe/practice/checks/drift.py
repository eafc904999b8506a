"""Whether pooling an arm's rows is safe when its share of the traffic changed."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import ratio
from cklpe.method.infer.binomial import too_many
from cklpe.notices import Notices
from cklpe.practice.logged import LoggedData

_ALPHA = 0.002
_SHARES_ALPHA = 0.01  # a false alarm costs a little precision, and raises no doubt
_LEAST_PER_CELL = 10


def with_shares_as_propensities(data: LoggedData, notices: Notices) -> LoggedData:
    """If a log has no propensities and the arms' shares changed over time, those stand in."""
    evidence, periods = data.evidence, data.periods
    if data.has_propensities or not periods.any():
        return data
    cells = np.unique(periods * len(data.policies.arms) + evidence.arms, return_inverse=True)[1]
    counts = np.bincount(cells, evidence.counts)[cells]
    sizes, clumping = np.bincount(periods, evidence.counts)[periods], data.whole.clumping
    overall = data.whole.counts[evidence.arms] / evidence.size
    changed = too_many(counts / clumping, sizes / clumping, overall, _SHARES_ALPHA / len(counts))
    if not changed.any() or evidence.samples.sum() < _LEAST_PER_CELL * len(counts):
        return data
    title = next(log.source.title("period") for log in data.logs if "period" in log.source.columns)
    notices.note(
        f"The arms' shares of the traffic change with {title!r}, so they were used as "
        "propensities. If rewards did not drift, --estimator arm_means is more precise."
    )
    shares = np.where(data.filled, ratio(counts, sizes), np.nan)
    return replace(
        data,
        evidence=evidence.with_propensities(shares),
        blanks=data.blanks.with_propensities(shares),
        least_propensity=shares,
        most_propensity=shares,
    )


def check_drift(data: LoggedData, notices: Notices) -> None:
    """Hausman's (1978) test: an arm's plain and weighted means agree unless pooling is biased."""
    whole, arms = data.whole, data.policies.arms
    plain, weighted = whole.plain, whole.weighted
    seen = whole.samples > 0
    typical = plain.scatter.sum() / whole.size
    noise = np.maximum(ratio(plain.scatter, plain.mass), ratio(typical, whole.samples))
    excess = ratio(whole.squared.mass, weighted.mass**2) - ratio(
        whole.plain_squared.mass, plain.mass**2
    )
    dependence = whole.clumping * whole.size / whole.plain_squared.mass.sum()
    # One rare reward on one heavy weight moves the weighted mean by this much.
    step = ratio(whole.largest_inverse, weighted.mass) * np.where(
        seen, whole.highest - whole.lowest, 0
    )
    gaps, z = np.abs(weighted.mean - plain.mean), NormalDist().inv_cdf(_ALPHA / 2 / seen.sum())
    clear = (excess * plain.mass > 1e-6) & (
        gaps**2 > z**2 * dependence * (noise * excess + step * gaps / 3)
    )
    clear &= data.played
    if not clear.any():
        return
    arm = arms[int((gaps * clear).argmax())]
    notices.doubt(
        f"The rewards of {arm!r} change together with its propensity, which biases an estimate "
        "that pools its rows. Give --estimator snips, which allows for that."
    )
