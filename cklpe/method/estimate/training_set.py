"""What a reward model is fitted to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cklpe.method.arrays import Floats, Ints


@dataclass(frozen=True)
class TrainingSet:
    """G groups of samples that share a context, an arm and any features. Counts are above 0."""

    contexts: Ints
    arms: Ints
    counts: Floats
    means: Floats
    scatter: Floats  # Σ (reward - mean)²
    features: Any = None  # a `Matrix`, which all subsets of the groups share
    feature_rows: Ints | None = None  # each group's row of it; by default the group's own number

    def __getitem__(self, chosen: np.ndarray) -> "TrainingSet":
        """The groups that a mask or an array of indices picks."""
        return TrainingSet(
            contexts=self.contexts[chosen],
            arms=self.arms[chosen],
            counts=self.counts[chosen],
            means=self.means[chosen],
            scatter=self.scatter[chosen],
            features=self.features,
            feature_rows=None if self.features is None else self.rows[chosen],
        )

    @property
    def rows(self) -> Ints:
        """(G,): each group's row of `features`."""
        return np.arange(len(self.counts)) if self.feature_rows is None else self.feature_rows
