"""What decides a cell's results, as plain values that travel to workers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from cklpe.method.design.behaviors import DESIGNS, Design, minimax
from cklpe.method.design.clustering import CLUSTERINGS, Clustering
from cklpe.simulation.sequential import SEQUENTIAL, halving_rounds


@dataclass(frozen=True)
class Choice:
    """A named function and its keyword options."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Settings:
    problem: Choice
    resample: bool
    instance_seed: int
    r_star: float | None
    policies: int
    arms: int
    clusters: int | None  # None picks the count from the policies
    clustering: Choice
    design: Choice
    estimator: str
    allocation: str
    repeats: int
    seed: int
    epsilon: float
    delta: float

    @property
    def sequential(self) -> bool:
        return self.design.name in SEQUENTIAL

    @property
    def clustering_method(self) -> Clustering:
        return partial(CLUSTERINGS[self.clustering.name], **self.clustering.options)

    @property
    def one_shot_design(self) -> Design:
        """The design; for a sequential one, what stands in for it before any data."""
        if self.sequential:
            return minimax if self.design.name == "adaptive" else DESIGNS["barycenter"]
        return partial(DESIGNS[self.design.name], **self.design.options)

    def least_budget(self, clusters: int) -> int:
        """The fewest samples that give one to every behavior policy."""
        if self.design.name == "halving":
            each_round = self.policies if self.estimator == "ips" else 1
            return each_round * halving_rounds(self.policies)
        return clusters
