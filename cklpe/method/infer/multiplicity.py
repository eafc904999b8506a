"""How many independent comparisons a set of correlated ones is worth."""

from functools import cache
from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, ratio

MOST_COMPARED = 256  # a limit on time; past it, a sample of the comparisons stands for all
# At α = 5%, the true level is 4.8 to 5.2%; with half the draws up to 5.4%, and with double up to
# 5.1% (benchmarks/constants.py).
_DRAWS = 1024
# Equally likely parts of the picked error's tail. Insensitive: with 8 to 32, the true level at
# α = 5% stays within 4.8 to 5.4% (benchmarks/constants.py).
_STRATA = 16
# At α = 5%, one iteration leaves the true level at 4.1 to 4.5%; three and six both give 4.8 to 5.2%
# (benchmarks/constants.py).
_ITERATIONS = 3
# Lets a singular matrix be factorised. Insensitive from 1e-9 to 1e-3, but without it the true level
# at α = 5% falls to between 0.3 and 2.7% (benchmarks/constants.py).
_JITTER = 1e-6


@cache
def _standard_normals(draws: int) -> Floats:
    """(MOST_COMPARED, draws). The seed is fixed, so that results depend on the covariance alone."""
    return np.random.default_rng(0).standard_normal((MOST_COMPARED, draws))


def effective_comparisons(covariance: Floats, alpha: float) -> float:
    """The m for which Bonferroni's level α / m is exact, for normal errors of (C, C) `covariance`.

    That is, with probability α some standardised error exceeds its upper α / m quantile. Errors
    without variance do not count, and C is at most `MOST_COMPARED`.

    That probability is C·(α / m)·E[1 / S], where S errors exceed the quantile, given that one
    picked at random does (Owen, Maximov and Chertkov, 2019). So m = C·E[1 / S], which is estimated
    by simulation, and iterated because S depends on m.
    """
    scale = ratio(1.0, np.sqrt(np.maximum(covariance.diagonal(), 0.0)))
    varying = np.flatnonzero(scale)
    count = len(varying)
    if count < 2:
        return 1.0
    correlation = (covariance * scale * scale[:, None])[np.ix_(varying, varying)]
    try:
        factor = np.linalg.cholesky(correlation + _JITTER * np.eye(count))
    except np.linalg.LinAlgError:  # rounding has spoilt the correlations; Bonferroni is safe
        return float(count)
    errors = factor @ _standard_normals(_DRAWS)[:count]
    draws = np.arange(_DRAWS)
    picked = draws * count // _DRAWS  # each error is picked in an equal share of the draws
    quantile = NormalDist().inv_cdf
    effective = float(count)
    for _ in range(_ITERATIONS):
        tail = alpha / effective
        in_tail = [-quantile(tail * (stratum + 0.5) / _STRATA) for stratum in range(_STRATA)]
        # Move the picked error into the tail, and the others by their regression on it.
        shifts = np.resize(in_tail, _DRAWS) - errors[picked, draws]
        conditioned = errors + correlation[:, picked] * shifts
        exceeding = np.maximum((conditioned > -quantile(tail)).sum(axis=0), 1)
        effective = max(count * float((1 / exceeding).mean()), 1.0)
    return effective
