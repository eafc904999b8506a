"""All that estimates rest on: the policies, the samples, and what is known of how they came."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, sum_by
from cklpe.method.behavior import Exposure
from cklpe.method.cells import Cells
from cklpe.method.estimate.matrices import Matrix, side_by_side
from cklpe.method.policies import PolicyTable


@dataclass(frozen=True)
class Features:
    """Numbers that the reward model may use."""

    of_contexts: Matrix | None = None  # (X, D)
    of_rows: Matrix | None = None  # (rows of the logs, D)
    decide_the_arm: bool = False  # whether the arms differ in them by more than chance
    # For a user's own model: from contexts, rows and further columns to a frame of the features as
    # they were given.
    as_given: Callable[[Ints, Ints | None, dict[str, np.ndarray]], Any] | None = None
    are_numbers: bool = True  # whether those are

    def uncopied(self, contexts: Ints, rows: Ints | None) -> tuple[Matrix | None, Ints]:
        """Both kinds side by side, and the (G,) rows of that matrix that G samples have."""
        if self.of_rows is None or rows is None:
            return self.of_contexts, contexts
        if self.of_contexts is None:
            return self.of_rows, rows
        return side_by_side(self.of_contexts, contexts, self.of_rows, rows), np.arange(len(rows))


@dataclass(frozen=True)
class Data:
    """The input of every estimator. Higher rewards are better."""

    policies: PolicyTable
    cells: Cells  # with the samples' own propensities, or with 1 if there are none
    has_propensities: bool = True
    shares: Floats | None = None  # (X,); None: those of the traffic that the cells are a sample of
    chosen_contexts: bool = False  # whether schedules dealt the samples out to the pairs
    exposure: Exposure | None = None  # if all the behavior policies are known in full
    adaptive: bool = False  # whether earlier rewards may have steered later samples
    successive: bool = False  # whether the batches are those of several plans, in order of time
    # (N,): each policy's own batch, for estimators that judge a policy on its cluster's samples.
    clusters: Ints | None = None
    not_offered: Floats | float = 0.0  # (K,): the share of the traffic known to have lacked an arm
    features: Features = field(default_factory=Features)
    reward_model: Any = None  # `Predictions`, a scikit-learn estimator, or None for the default
    # Where policies are known only by their probabilities of the logged arms: (N, G), for G rows in
    # ascending order. `policies` then has a single arm.
    logged_probabilities: Callable[[Ints], Floats] | None = None

    @property
    def traffic_shares(self) -> Floats:
        """(X,): `shares`, or else the contexts' shares of the samples' traffic."""
        if self.shares is not None:
            return self.shares
        traffic = sum_by(self.cells.context, self.cells.traffic, self.policies.shape[1])
        return ratio(traffic, traffic.sum())

    @property
    def planning_shares(self) -> Floats:
        """(X,): `shares`, or else equal ones."""
        count = self.policies.shape[1]
        return np.full(count, 1 / count) if self.shares is None else self.shares
