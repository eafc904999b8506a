"""How well the samples of R runs tell each policy from its run's leader."""

import numpy as np

from cklpe.method.arrays import Floats, Ints, row_slices

# An expanded square that cancels to less than this share of its terms has under six digits left.
_CANCELLED = 1e-10


def difference_variances(
    policies: Floats, sampled: Ints, leaders: Ints, sums: Floats, squares: Floats, *, samples: int
) -> Floats:
    """(R, N): Σ_p d² · squares - (Σ_p d · sums)² / samples, with d a policy less the leader.

    `sums` and `squares` are (R, S), for S `sampled` columns of `policies`. With d² expanded, all
    runs share their products with the policies.
    """
    origin = policies[leaders[0], sampled]  # near the other leaders, so that little cancels
    leading = policies[np.ix_(leaders, sampled)] - origin
    factors = np.vstack([sums, squares * leading])
    linear = np.empty((len(factors), len(policies)))
    scale = np.empty((len(leaders), len(policies)))
    for rows in row_slices(len(policies), len(sampled)):
        centred = policies[rows].take(sampled, axis=1)
        centred -= origin
        linear[:, rows] = factors @ centred.T
        centred *= centred
        scale[:, rows] = squares @ centred.T
    means, crossed = np.split(linear, 2)
    own = np.arange(len(leaders))[:, None], leaders[:, None]
    scale += scale[own]
    variances = scale - 2 * crossed - (means - means[own]) ** 2 / samples
    variances[own] = 0.0

    # The aim treats a variance of 0 unlike a tiny one, so these are worked out term by term.
    doubtful = variances < _CANCELLED * scale
    doubtful[own] = False
    for run in np.flatnonzero(doubtful.any(axis=1)):
        rivals = np.flatnonzero(doubtful[run])
        seen = np.flatnonzero(squares[run])
        pairs = sampled[seen]
        differences = policies[np.ix_(rivals, pairs)] - policies[leaders[run], pairs]
        mean = differences @ sums[run, seen]
        variances[run, rivals] = differences**2 @ squares[run, seen] - mean**2 / samples
    return np.maximum(variances, 0.0)
