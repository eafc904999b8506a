"""The variance of estimates when samples of one unit, such as a user, move together."""

import numpy as np

from cklpe.method.arrays import Floats, ratio
from cklpe.method.inference.evidence import Evidence


class UnitVariance:
    """Cluster-robust variances of sums Σ weight · (slope[arm] · residual + level[arm]).

    A residual is a reward's distance from its arm's mean. Each unit's is divided by one minus the
    unit's share of that mean, as the jackknife does (CR3 in Bell and McCaffrey, 2002).
    """

    def __init__(self, evidence: Evidence) -> None:
        rows, arms = evidence.rows, len(evidence.arms)
        assert rows is not None
        weights = rows.mass * rows.inverse
        masses = rows.by_unit(weights, arms)
        errors = rows.by_unit(weights * (rows.reward - evidence.weighted.mean[rows.group]), arms)
        errors.data = ratio(errors.data, 1 - masses.data / evidence.weighted.mass[masses.indices])
        self._arm_masses = evidence.weighted.mass
        self._errors, self._mixed, self._masses = (
            errors.T @ errors,
            errors.T @ masses,
            masses.T @ masses,
        )

    def variances(self, slopes: Floats, levels: Floats) -> Floats:
        """For (N, K) slopes and levels."""
        own = (slopes @ self._errors) * slopes
        drawn = (2 * slopes @ self._mixed + levels @ self._masses) * levels
        return np.maximum((own + drawn).sum(axis=1), 0.0)

    def effective_units(self, policies: Floats) -> Floats:
        squares = ((policies @ self._masses) * policies).sum(axis=1)
        return ratio((policies @ self._arm_masses) ** 2, squares)
