"""One-sided tests of counts against their binomial distributions, valid however small they are."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cklpe.method.theory.divergence import log_or_zero


def too_many(
    successes: ArrayLike, trials: ArrayLike, chance: ArrayLike, alpha: float
) -> NDArray[np.bool_]:
    """Where P(X ≥ k) < `alpha` is certain, for k `successes` and X ~ Binomial(`trials`, `chance`).

    The three arrays broadcast. With n trials, chance p and q = (k - 1) / n > p, Zubkov and Serov
    (2013) show that P(X ≥ k) ≤ Φ(-√(2n·KL(q ‖ p))).
    """
    # These limits only keep the quotient and the logarithms finite.
    trials = np.maximum(trials, 1e-300)
    chance = np.clip(chance, 1e-300, 1 - 1e-15)
    share = np.clip((np.asarray(successes) - 1) / trials, 0.0, 1.0)
    divergence = share * (log_or_zero(share) - np.log(chance))
    divergence += (1 - share) * (log_or_zero(1 - share) - np.log1p(-chance))
    return (share > chance) & (2 * trials * divergence > NormalDist().inv_cdf(alpha) ** 2)


def too_few(
    successes: ArrayLike, trials: ArrayLike, chance: ArrayLike, alpha: float
) -> NDArray[np.bool_]:
    """Where P(X ≤ k) < `alpha` is certain: `too_many`, applied to the failures."""
    return too_many(np.subtract(trials, successes), trials, np.subtract(1, chance), alpha)
