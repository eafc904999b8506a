"""Tests of many counts against their binomial distributions, valid however small they are."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cklpe.method.theory.divergence import log_or_zero


def too_many(
    successes: ArrayLike, trials: ArrayLike, chance: ArrayLike, alpha: float
) -> NDArray[np.bool_]:
    """Where so many successes have a probability below `alpha`, for at most that `chance`.

    By Zubkov and Serov (2013), P(X ≥ k) is at most the normal tail beyond the root of the
    deviance of k - 1.
    """
    trials = np.maximum(trials, 1e-300)
    share = np.clip((np.asarray(successes) - 1) / trials, 0.0, 1.0)
    chance = np.clip(chance, 1e-300, 1 - 1e-15)
    divergence = share * (log_or_zero(share) - np.log(chance))
    divergence += (1 - share) * (log_or_zero(1 - share) - np.log1p(-chance))
    return (share > chance) & (2 * trials * divergence > NormalDist().inv_cdf(alpha) ** 2)


def too_few(
    successes: ArrayLike, trials: ArrayLike, chance: ArrayLike, alpha: float
) -> NDArray[np.bool_]:
    return too_many(np.subtract(trials, successes), trials, np.subtract(1, chance), alpha)
