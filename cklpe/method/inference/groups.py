"""Policies paired with the evidence on which they are judged, and how well it covers them."""

from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, row_slices
from cklpe.method.inference.evidence import Evidence
from cklpe.method.inference.units import UnitVariance


@dataclass(frozen=True)
class Group:
    """Policies that are judged on the same rows. Different groups share no row."""

    members: Ints
    evidence: Evidence  # weighted as the estimator weights it
    # The same rows with their own propensities, where finite-sample bounds have to rest on those.
    as_logged: Evidence | None
    maybe_adaptive: bool = False  # whether earlier rewards may have steered later rows
    not_offered: Floats | float = 0.0  # per arm, the share of the traffic known to have lacked it

    def own(self, policies: Floats) -> Floats:
        return policies if len(self.members) == len(policies) else policies[self.members]


@dataclass(frozen=True)
class Diagnostics:
    effective_samples: Floats
    largest_weight: Floats
    unseen_mass: Floats


def diagnose(policies: Floats, groups: list[Group]) -> Diagnostics:
    measures = np.tile([[0.0], [0.0], [1.0]], len(policies))
    for group in groups:
        evidence, own = group.evidence, group.own(policies)
        deficit = np.maximum(evidence.reach_deficit, group.not_offered)
        units = UnitVariance(evidence) if evidence.has_units else None
        for part in row_slices(*own.shape):
            rows = own[part]
            effective = ratio((rows @ evidence.weighted.mass) ** 2, rows**2 @ evidence.squared.mass)
            measures[:, group.members[part]] = [
                units.effective_units(rows) if units else effective,
                (rows * evidence.largest_inverse).max(axis=1),
                np.minimum(rows @ deficit, 1.0),
            ]
    return Diagnostics(*measures)
