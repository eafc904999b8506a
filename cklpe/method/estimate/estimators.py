"""The estimators, each a row of one table.

With a model q of the reward and importance weights w, each value is

    the mean over the contexts of Σ_a π(a | x) · q(x, a)  +  the mean of w · (r − q).

docs/methods.md has the sources.
"""

from dataclasses import dataclass
from enum import Enum, auto


class Propensities(Enum):
    """Which propensities the importance weights divide by."""

    OWN = auto()  # each sample's, so rewards may drift
    POOLED = auto()  # those of the mixture of all the behavior policies, if that is known
    REALISED = auto()  # each arm's share of the samples in its context


class Model(Enum):
    ZERO = auto()
    MEAN = auto()  # one number for all samples
    FITTED = auto()  # cross-fitted, or the user's own predictions
    PAIR_MEANS = auto()  # each pair's mean reward, which leaves nothing to correct


class Transform(Enum):
    """What becomes of the weights."""

    NONE = auto()
    DROP = auto()  # no correction at all
    SWITCH = auto()  # 0 above a threshold
    SHRINK = auto()
    SMOOTH = auto()  # logarithmic smoothing of weight · reward


@dataclass(frozen=True)
class Estimator:
    model: Model
    propensities: Propensities
    normalised: bool = False  # whether the correction is divided by the mean weight
    transform: Transform = Transform.NONE

    @property
    def has_threshold(self) -> bool:
        """Whether it takes a τ or a λ."""
        return self.transform in (Transform.SWITCH, Transform.SHRINK)

    @property
    def needs_rows(self) -> bool:
        """Whether it is not linear in the samples, so that they cannot be merged."""
        return self.has_threshold or self.transform is Transform.SMOOTH


ESTIMATORS = {
    "ips": Estimator(Model.ZERO, Propensities.OWN),
    "snips": Estimator(Model.MEAN, Propensities.OWN, normalised=True),
    "pooled": Estimator(Model.ZERO, Propensities.POOLED),
    "arm_means": Estimator(Model.PAIR_MEANS, Propensities.REALISED),
    "dm": Estimator(Model.FITTED, Propensities.POOLED, transform=Transform.DROP),
    "dr": Estimator(Model.FITTED, Propensities.POOLED),
    "sndr": Estimator(Model.FITTED, Propensities.POOLED, normalised=True),
    "switch_dr": Estimator(Model.FITTED, Propensities.POOLED, transform=Transform.SWITCH),
    "shrunk_dr": Estimator(Model.FITTED, Propensities.POOLED, transform=Transform.SHRINK),
    "smoothed": Estimator(Model.ZERO, Propensities.POOLED, transform=Transform.SMOOTH),
}


def uses_folds(estimator: Estimator, context_count: int) -> bool:
    """Whether it fits a model: for its values, or to tell the noise from what contexts explain."""
    if estimator.model is Model.PAIR_MEANS:
        return context_count > 1
    return estimator.model is Model.FITTED
