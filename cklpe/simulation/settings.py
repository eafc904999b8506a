"""What decides a cell's results, as plain values that travel to workers."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from typing import Any

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.clustering import CLUSTERINGS, Clustering
from cklpe.method.design.one_shot import DESIGNS, Design, disagreement, minimax
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.estimate.from_totals import FROM_TOTALS, TotalsEstimator
from cklpe.simulation.engines.sequential_by_arm import SEQUENTIAL, halving_rounds
from cklpe.simulation.plugins import adapters
from cklpe.simulation.plugins.function import Plugin

# Those that need more than totals by arm.
PAIR_ESTIMATORS = tuple(name for name in ESTIMATORS if name not in FROM_TOTALS)


@dataclass(frozen=True)
class Component:
    """What a config group selects: a function by name, and its keyword options."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Settings:
    problem: Component
    resample: bool
    instance_seed: int
    r_star: float | None
    policies: int
    arms: int
    clusters: int | None  # None picks the count from the policies
    clustering: Component
    design: Component
    estimator: str
    allocation: str
    repeats: int
    seed: int
    epsilon: float
    delta: float
    contexts: int = 0  # X; 0 for a problem that has none
    choose_contexts: bool = False
    features: bool = True  # whether the reward model sees those of the contexts
    stopping: Component | None = None  # None runs fixed budgets alone
    plugins: Mapping[str, Plugin] = field(default_factory=dict)  # a user's functions, by group

    @property
    def identity(self) -> dict[str, Any]:
        """The values that name stored results. Fields added since format 1 count only if set."""
        defaults = {entry.name: entry.default for entry in fields(self)}
        plain = asdict(replace(self, plugins={}))
        del plain["plugins"]
        values = {key: value for key, value in plain.items() if value != defaults[key]}
        for group, plugin in self.plugins.items():
            values[f"{group} plugin"] = plugin.target, plugin.options, plugin.version
        # Results versions for some cells alone, so that the others' shards still count.
        if self.by_pairs and self.features and self.contexts:
            values["revision"] = 5
        elif self.stopping:
            values["revision"] = 4
        elif self.by_pairs and self.features:
            values["revision"] = 3
        elif self.by_pairs and self.choose_contexts:
            values["revision"] = 2
        return values

    @property
    def shape(self) -> tuple[int, int, int]:
        """N, X and K, as in `Problem.shape`."""
        return self.policies, max(self.contexts, 1), self.arms

    @property
    def pairs(self) -> int:
        """How many pairs of a context and an arm there are."""
        return self.shape[1] * self.arms

    @property
    def by_pairs(self) -> bool:
        """Whether `engines.by_pair` runs the cell. The other engines know only totals by arm."""
        adapts = self.design.name == "adaptive"
        return self.estimator in PAIR_ESTIMATORS or (adapts and self.contexts > 0)

    @property
    def sequential(self) -> bool:
        return self.design.name in SEQUENTIAL

    @property
    def clustering_method(self) -> Clustering:
        if "clustering" in self.plugins:
            return adapters.clustering(self.plugins["clustering"])
        return partial(CLUSTERINGS[self.clustering.name], **self.clustering.options)

    @property
    def one_shot_design(self) -> Design:
        """The design; for a sequential one, what stands in for it before any data."""
        if "design" in self.plugins:
            return adapters.design(self.plugins["design"])
        if self.design.name == "adaptive":
            return disagreement if self.by_pairs else minimax
        if self.sequential:
            return DESIGNS["barycenter"]
        return partial(DESIGNS[self.design.name], **self.design.options)

    @property
    def totals_estimator(self) -> TotalsEstimator:
        """The estimator of a cell that is not `by_pairs`."""
        if "estimator" in self.plugins:
            return adapters.estimator(self.plugins["estimator"])
        return FROM_TOTALS[self.estimator]

    def allocate(self, batch: int, sigmas: Floats) -> Ints:
        """A batch's samples by cluster. One that is too small grows to give each a sample."""
        return ALLOCATIONS[self.allocation](max(batch, len(sigmas)), sigmas)

    def least_budget(self, clusters: int) -> int:
        """The fewest samples that give one to every behavior policy."""
        if self.design.name == "halving":
            each_round = self.policies if self.estimator == "ips" else 1
            return each_round * halving_rounds(self.policies)
        return clusters
