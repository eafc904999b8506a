"""How many independent comparisons a set of correlated ones is worth."""

from functools import cache
from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, ratio

MOST_COMPARED = 256  # past this, a sample of the comparisons stands for all
_DRAWS, _LEVELS = 1024, 16


@cache
def _noise() -> Floats:
    return np.random.default_rng(0).standard_normal((MOST_COMPARED, _DRAWS))


def effective_comparisons(covariance: Floats, alpha: float) -> float:
    """The m for which normal errors all stay below the quantile for α / m, with probability 1 - α.

    The chance that any passes a level is the sum of their chances, times the mean of 1 / (how many
    pass) given that a random one does (Owen, Maximov and Chertkov, 2019). A fixed seed makes this
    a function of the covariance.
    """
    scale = ratio(1.0, np.sqrt(np.maximum(covariance.diagonal(), 0.0)))
    varying = np.flatnonzero(scale)
    if (count := len(varying)) < 2:
        return 1.0
    correlation = (covariance * scale * scale[:, None])[np.ix_(varying, varying)]
    try:
        errors = np.linalg.cholesky(correlation + 1e-6 * np.eye(count)) @ _noise()[:count]
    except np.linalg.LinAlgError:  # rounding has swamped the differences
        return float(count)
    draws, effective = np.arange(_DRAWS), float(count)
    given = draws * count // _DRAWS
    for _ in range(3):
        tail = alpha / effective
        beyond = [-NormalDist().inv_cdf(tail * (level + 0.5) / _LEVELS) for level in range(_LEVELS)]
        moved = errors + correlation[:, given] * (np.resize(beyond, _DRAWS) - errors[given, draws])
        passing = np.maximum((moved > -NormalDist().inv_cdf(tail)).sum(axis=0), 1)
        effective = max(count * float((1 / passing).mean()), 1.0)
    return effective
