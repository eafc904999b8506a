"""What a plan is asked to be, and the steps that plans with and without contexts share."""

import hashlib
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.files.names import rewritten_by_spreadsheets
from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.method.design.one_shot import DESIGNS, Design
from cklpe.method.design.partition import Partition, auto_labels, cluster_labels, partition
from cklpe.notices import Notices
from cklpe.tables.context_plans import InContexts
from cklpe.tables.plans import Plan
from cklpe.tables.policies import Policies


@dataclass(frozen=True)
class Request:
    """The checked options of `design`."""

    name: str
    budget: int | None
    epsilon: float | None
    delta: float
    seed: int
    choose_contexts: bool = False
    noise_sd: float | None = None
    clusters: int | str = 1
    clustering: str = "hellinger_kmeans"
    allocation: str = "equal"
    uniform_share: float | None = None

    def recipe(self, opening: str) -> dict[str, Any]:
        """The one-shot design and its options. `opening` starts an adaptive one."""
        options = {} if self.uniform_share is None else {"uniform_share": self.uniform_share}
        return {"design": opening if self.name == "adaptive" else self.name, **options}

    def one_shot(self, opening: str) -> Design:
        options = self.recipe(opening)
        design = DESIGNS[options.pop("design")]
        return partial(design, **options) if options else design

    def spend(self, unit_accuracy: float, clusters: int) -> tuple[int, float]:
        """The budget and the accuracy, each of which decides the other."""
        unit = (self.noise_sd or 1.0) * unit_accuracy
        if self.budget is None and unit / (self.epsilon or 1.0) > 1e8:
            raise InputError("That would take more than 1e16 samples. Raise --epsilon.")
        budget = self.budget or max(math.ceil((unit / (self.epsilon or 1.0)) ** 2), clusters)
        return budget, unit / math.sqrt(budget)


def cluster(policies: Floats, request: Request, one_shot: Design, notices: Notices) -> Partition:
    method, seed = CLUSTERINGS[request.clustering], request.seed % 2**32
    most, count = min(len(policies), request.budget or len(policies)), request.clusters
    if isinstance(count, str):
        return partition(
            policies, auto_labels(policies, method, one_shot, seed, most=most), one_shot
        )
    if count > most:
        limit = "policies" if count > len(policies) else "samples of the budget"
        raise InputError(f"{count:,} clusters are more than the {most:,} {limit}. Use fewer.")
    clustered = partition(policies, cluster_labels(policies, count, method, seed), one_shot)
    if len(clustered.sigmas) < count:
        notices.note(f"Policies coincide, so {len(clustered.sigmas)} of {count} clusters are used.")
    return clustered


def assemble(
    policies: Policies,
    request: Request,
    behaviors: Floats,
    samples: Ints,
    weight: Floats | float,
    accuracy: float,
    notices: Notices,
    labels: Ints | None = None,
    in_contexts: InContexts | None = None,
) -> Plan:
    if fragile := rewritten_by_spreadsheets(
        policies.arms + (in_contexts.contexts[:1000] if in_contexts else [])
    ):
        notices.note(
            f"A spreadsheet would rewrite names such as {fragile[0]!r}. If you open the schedule "
            "in one, import its names as text."
        )
    # In the names, so that logs of different plans cannot be mistaken for one another.
    tag = hashlib.sha256(behaviors[:, np.argsort(policies.arms)].round(9).tobytes())
    tag.update(
        np.sort(in_contexts.joint.chances).astype(np.float32).tobytes() if in_contexts else b""
    )
    return Plan(
        design=request.name,
        policies=policies.names,
        arms=policies.arms,
        clusters=np.zeros(len(policies.names), dtype=np.int64) if labels is None else labels,
        behavior_names=[
            f"{request.name}_{tag.hexdigest()[:6]}_{j + 1}" for j in range(len(behaviors))
        ],
        behaviors=behaviors,
        samples=samples,
        largest_weight=float(weight),
        epsilon=float(accuracy),
        delta=float(request.delta),
        noise_sd=float(request.noise_sd or 1.0),
        seed=request.seed,
        notes=notices.texts(),
        in_contexts=in_contexts,
    )
