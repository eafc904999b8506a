"""`Errors` from totals per arm."""

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints
from cklpe.method.inference.evidence import Evidence
from cklpe.method.inference.groups import Group
from cklpe.method.inference.intervals import ErrorModel, Spread

# A prize that comes once in 30 samples is missed by this many with a chance of 2.4%.
CONVINCING_RUN = 110


def monotonous_arms(evidence: Evidence) -> NDArray[np.bool_]:
    """Those whose rewards are all the same so far, in too short a run to rule out a rare prize."""
    short = (evidence.samples > 1) & (evidence.samples < CONVINCING_RUN)
    return short & (evidence.lowest == evidence.highest)


class ArmErrors:
    """If `wary`, a monotonous arm's mean may be off by twice the range of the rewards."""

    def __init__(self, policies: Floats, group: Group, *, fixed_counts: bool, wary: bool) -> None:
        self._policies = own = group.own(policies)
        evidence = group.evidence
        self._model = model = ErrorModel(evidence, own.max(axis=0) > 0, fixed_counts=fixed_counts)
        self.members, self.lowest, self.highest = group.members, model.lowest, model.highest
        self.centers, self.spread = model.estimates(own), model.spread(own)
        self.bias = model.adaptive_bias(own) if group.maybe_adaptive else np.zeros(len(own))
        self._unseen = np.maximum(evidence.reach_deficit, group.not_offered)
        self._monotonous = np.flatnonzero(monotonous_arms(evidence) & wary)

    def spread_around(self, member: int) -> Spread:
        return self._model.spread(self._policies, minus=self._policies[member])

    def covariance_around(self, member: int, others: Ints) -> Floats:
        return self._model.covariance(self._policies[others], self._policies[member])

    def shared_unseen_mass(self, member: int) -> Floats | float:
        arms = np.flatnonzero(self._unseen)
        rows = self._policies[:, arms]
        return np.minimum(rows, rows[member]) @ self._unseen[arms]

    def surprise(self, member: int | None) -> Floats | float:
        rows = self._policies[:, self._monotonous]
        mass = rows if member is None else np.abs(rows - rows[member])
        return 2 * (self.highest - self.lowest) * mass.sum(axis=1)
