"""Lower bounds on the mean m of terms X ≥ 0 from ΣX and ΣX² alone, however large X may be.

A gambler stakes a share λ of their wealth on each term exceeding m. If m is the true mean, the
wealth has the mean 1, so it seldom grows large; every m under which it does is refuted. This holds
for adaptive samples too. Each bound fails with a chance of at most `tail`.
"""

import math

import numpy as np

from cklpe.method.arrays import Floats, ratio

_BISECTIONS = 24  # which find the bound to 6e-8 of the estimate


def _arcsine_stakes() -> tuple[Floats, Floats]:
    """Stakes in (0, 1), and their weights under the arcsine law. Any fixed weights are valid."""
    edges = np.concatenate([[0.0], np.geomspace(1e-3, 0.3, 26)[:-1], np.linspace(0.3, 1, 13)])
    return np.sin(np.pi / 4 * (edges[:-1] + edges[1:]))[:, None] ** 2, np.diff(edges)[:, None]


STAKES, STAKE_WEIGHTS = _arcsine_stakes()


def anytime_lower(total: Floats, squares: Floats, size: Floats | float, tail: float) -> Floats:
    """At all sample sizes at once, for (N,) means of at most 1.

    By Ville's inequality, a mixture of the products Π(1 + λ(X − m)) ever reaches 1 / tail with a
    chance below `tail` (Waudby-Smith, Wu, Ramdas, Karampatziakis and Mineiro, 2022). The stakes
    are mixed as in Orabona and Jun (2024). As the logarithm's third derivative is positive, no
    terms with these sums give a smaller product than ones that are either 0 or ΣX² / ΣX. For
    clicks that loses nothing.
    """
    height = ratio(squares, total)
    hits = np.minimum(ratio(total, height), size)
    low = np.zeros_like(total)
    high = np.minimum(ratio(total, size), 1.0)
    for _ in range(_BISECTIONS):
        mean = (low + high) / 2
        won = hits * np.log1p(STAKES * (height - mean))
        lost = (size - hits) * np.log1p(-STAKES * mean)
        wealth = (STAKE_WEIGHTS * np.exp(np.minimum(won + lost, 700))).sum(axis=0)
        refuted = wealth * tail >= 1
        low = np.where(refuted, mean, low)
        high = np.where(refuted, high, mean)
    return low


def one_look_lower(total: Floats, squares: Floats, size: float, tail: float) -> Floats:
    """At one sample size, for (N,) means of at most 1.

    The logarithm of Π(1 + λ(X/m − 1)) is at least λΣξ − ψΣξ², with ξ = X/m − 1 and
    ψ = −λ − log(1 − λ) (Fan, Grama and Liu, 2015), which is quadratic in 1/m. The best of the
    stakes ½, ⅛, ... down to 1 / size is taken, with a union bound over them.
    """
    stakes = 0.5 / 4.0 ** np.arange(max(1, math.ceil(math.log(size, 4))))[:, None]
    psi = -stakes - np.log1p(-stakes)
    linear = (stakes + 2 * psi) * total
    constant = (stakes + psi) * size + math.log(len(stakes) / tail)
    discriminant = linear**2 - 4 * psi * squares * constant
    roots = (linear + np.sqrt(np.maximum(discriminant, 0.0))) / (2 * constant)
    return np.minimum(np.where(discriminant >= 0, roots, 0.0).max(axis=0), 1.0)
