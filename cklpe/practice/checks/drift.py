"""Whether pooling an arm's rows is safe when its share of the traffic changed."""

from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import ratio
from cklpe.practice.findings import Findings
from cklpe.practice.logged import LoggedData

_ALPHA = 0.002


def check_drift(data: LoggedData, findings: Findings) -> None:
    """Hausman's (1978) test: an arm's plain and weighted means agree unless pooling is biased.

    Without propensities, an arm's share of its period or behavior policy stands in for them.
    """
    evidence, arms = data.evidence, data.policies.arms
    if not data.has_propensities:
        sizes = np.bincount(data.strata, evidence.counts)
        evidence = evidence.with_propensities(ratio(evidence.counts, sizes[data.strata]))
    whole = evidence.by_arm(len(arms))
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
    fix = (
        "Give --estimator snips, which allows for that."
        if data.has_propensities
        else "Add each row's propensity to the log, or select on a stretch with steady shares. If "
        "the periods do not differ in kind, give --estimator arm_means."
    )
    findings.doubt(
        f"The rewards of {arm!r} changed together with its share of the traffic, which biases "
        f"the mean of its rows. {fix}"
    )
