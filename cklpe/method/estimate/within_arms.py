"""The features' slopes within the arms, for logs in which features helped to decide the arm."""

import numpy as np

from cklpe.method.arrays import Floats, Ints, sum_by
from cklpe.method.estimate.matrices import Computed, Matrix, Sparse, rows_of, slices_of
from cklpe.method.estimate.ridge import ArmRidge
from cklpe.method.estimate.training_set import TrainingSet


def within_arms(cells: TrainingSet) -> ArmRidge:
    """A regression on the features, with each arm's means taken off both sides."""
    from scipy.sparse import csr_array

    rows = cells.rows
    _, firsts, arms = np.unique(cells.arms, return_index=True, return_inverse=True)
    shares = cells.counts / sum_by(arms, cells.counts)[arms]
    # Measured from one of an arm's rows, what is constant within the arms is exactly 0.
    origins = cells.features[rows[firsts]]
    means = np.zeros(origins.shape)
    for part, own in slices_of(cells.features, rows):
        entries = shares[part], (arms[part], np.arange(len(own)))
        means += csr_array(entries, shape=(len(firsts), len(own))) @ (own - origins[arms[part]])
    means += origins

    def centred(groups: Ints) -> Floats:
        features = rows_of(cells.features, rows[groups])
        features -= means[arms[groups]]
        return features

    features: Matrix = Computed((len(rows), means.shape[1]), centred)
    if isinstance(cells.features, Sparse):
        features = Sparse(cells.features.entries[rows], means, arms)
    targets = cells.means - cells.means[firsts][arms]
    return ArmRidge(
        features,
        np.zeros_like(arms),
        arm_count=1,
        counts=cells.counts,
        targets=targets - sum_by(arms, shares * targets)[arms],
        scatter=float(cells.scatter.sum()),
    )
