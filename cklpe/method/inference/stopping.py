"""The stopping rule: done once the anytime regret bound is at most ε."""

from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.inference.ranking import Estimates

_UNKNOWN_SHORTFALL = 1.5  # where there is no bound yet


@dataclass(frozen=True)
class Standing:
    """How far each rival is from being shown at most ε ahead of the leader."""

    leader: int
    done: bool
    room: Floats  # the estimated gap plus ε, into which the margin of error must fit
    shortfalls: Floats  # that margin over its room: above 1 while the case is open
    effective_samples: Floats

    def samples_to_go(self, samples: float) -> float:
        """If further samples are like those so far, and the estimates stay put."""
        return 0.0 if self.done else samples * (float(self.shortfalls.max()) ** 2 - 1)


def standing(estimates: Estimates, leader: int, epsilon: float, delta: float) -> Standing:
    leads = estimates.bounds.advantages(leader, delta)
    gaps = np.nan_to_num(np.maximum(estimates.values[leader] - estimates.values, 0.0))
    shortfalls = (leads + gaps) / (gaps + epsilon)
    unknown = np.isnan(leads) | (estimates.bounds.withheld.astype(bool) & (shortfalls > 1))
    shortfalls = np.where(unknown, _UNKNOWN_SHORTFALL, shortfalls)
    shortfalls[leader] = 0.0
    done = bool((np.delete(leads, leader) <= epsilon).all())
    return Standing(
        leader, done, gaps + epsilon, shortfalls, estimates.diagnostics.effective_samples
    )
