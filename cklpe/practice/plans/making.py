"""From policies, and any data so far, to a plan."""

import hashlib
import math
from dataclasses import dataclass, replace

import numpy as np

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.names import rewritten_by_spreadsheets
from cklpe.method.arrays import Floats, Ints
from cklpe.method.behavior import Behavior
from cklpe.method.design.accuracy import accuracy_with_gaps, unit_accuracy
from cklpe.method.design.aiming import Aim, Batch, for_regret
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.method.design.one_shot import Design, Mixture, Recipe, from_recipe, rivals
from cklpe.method.design.over_pairs import PairSample, behavior_of, largest_weight
from cklpe.method.design.partition import auto_labels, cluster_labels
from cklpe.method.estimate.scores import Scores
from cklpe.method.estimate.values import centers
from cklpe.method.policies import PolicyTable, mass_on_arms
from cklpe.notices import Notices
from cklpe.practice.inputs import Inputs
from cklpe.tables.plans.contexts import InContexts
from cklpe.tables.plans.plan import Plan

_NOTABLE_UNSAMPLED_MASS = 0.02  # decides a note, and no number
_MOST_CONTEXTS_FOR_RIVALS = 5000


@dataclass(frozen=True, kw_only=True)
class PlanRequest:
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
    number: int = 1  # which ends the first behavior policy's name; in the loop, the batch's


@dataclass(frozen=True)
class _Clusters:
    """M behavior policies from one recipe, and what each is to collect."""

    labels: Ints  # (N,)
    behaviors: list[Behavior]
    samples: Ints
    recipe: Recipe
    largest_weight: float  # of any policy, under its own cluster's behavior policy


def first_plan(inputs: Inputs, request: PlanRequest, notices: Notices) -> Plan:
    """A one-shot design. An adaptive one starts with the default."""
    table = inputs.policies.table
    shares = _shares(inputs, notices)
    recipe: Recipe = {
        "design": inputs.default_design if request.name == "adaptive" else request.name
    }
    if request.uniform_share is not None:
        recipe["uniform_share"] = request.uniform_share
    design = from_recipe(recipe)
    _check_size(table, design, request)

    sample = PairSample.of(table, shares)
    labels = _labels(sample.policies, request, design, notices)
    behaviors = []
    sigmas = np.zeros(labels.max() + 1)
    for cluster in range(len(sigmas)):
        own = table.subset(np.flatnonzero(labels == cluster)) if labels.any() else table
        behaviors.append(behavior_of(design, own, shares, choose_contexts=request.choose_contexts))
        sigmas[cluster] = largest_weight(own, shares, behaviors[-1])
    allocate = ALLOCATIONS[request.allocation]
    mixture = Behavior.mixed(behaviors, allocate(request.budget or 10**12, sigmas))

    chances = mixture.at(sample.pairs) / sample.share
    at_one_sample = (request.noise_sd or 1.0) * unit_accuracy(
        sample.policies, chances, request.delta
    )
    budget = request.budget or max(_samples_for(at_one_sample, request.epsilon or 1.0), len(sigmas))
    _note_unseen_arms(table, shares, budget * mixture.by_arm, notices)
    clusters = _Clusters(labels, behaviors, allocate(budget, sigmas), recipe, sigmas.max())
    request = replace(request, epsilon=at_one_sample / math.sqrt(budget))
    return _assemble(inputs, request, clusters, notices)


def further_plan(inputs: Inputs, scores: Scores, request: PlanRequest, notices: Notices) -> Plan:
    """The next batch of a fixed budget, after the samples behind `scores`."""
    aim = Aim(scores, choose_contexts=request.choose_contexts)
    values = centers(scores)
    batch = for_regret(aim, values, request.budget or 1, request.epsilon or 0.0)
    noise_sd = request.noise_sd or _observed_noise(aim, notices)
    counts = np.maximum(aim.samples + batch.size * batch.behavior.at(aim.pairs), aim.spread)
    differences = aim.sample.policies - aim.sample.policies[values.argmax()]
    deviations = noise_sd * np.sqrt(differences**2 @ (1 / aim.on_sample(counts)))
    accuracy = accuracy_with_gaps(values, deviations, request.delta)
    return plan_of_batch(
        inputs, batch, replace(request, epsilon=accuracy, noise_sd=noise_sd), notices
    )


def plan_of_batch(inputs: Inputs, batch: Batch, request: PlanRequest, notices: Notices) -> Plan:
    """The plan states `request.epsilon` as its accuracy."""
    table = inputs.policies.table
    clusters = _Clusters(
        labels=np.zeros(table.shape[0], dtype=np.int64),
        behaviors=[batch.behavior],
        samples=np.array([batch.size]),
        recipe=batch.recipe,
        largest_weight=largest_weight(table, _shares(inputs, notices), batch.behavior),
    )
    return _assemble(inputs, request, clusters, notices)


def _assemble(inputs: Inputs, request: PlanRequest, clusters: _Clusters, notices: Notices) -> Plan:
    policies = inputs.policies
    behaviors = clusters.behaviors
    weight = clusters.largest_weight
    names = policies.arms
    part = None
    if inputs.in_contexts:  # a service gets one table, so the clusters' are mixed
        assert policies.contexts is not None
        shares = _shares(inputs, notices)
        if behaviors[1:]:
            behaviors = [Behavior.mixed(behaviors, clusters.samples)]
            weight = largest_weight(policies.table, shares, behaviors[0])
        contexts = policies.contexts.to_list()
        part = InContexts(contexts, shares, behaviors[0], request.choose_contexts, clusters.recipe)
        names = names + contexts[:1000]
    if fragile := rewritten_by_spreadsheets(names):
        notices.note(
            f"A spreadsheet would rewrite names such as {fragile[0]!r}. If you open the schedule "
            "in one, import its names as text."
        )
    by_arm = np.array([behavior.by_arm for behavior in behaviors])
    # In the names, so that logs of different plans cannot be mistaken for one another.
    tag = hashlib.sha256(by_arm[:, np.argsort(policies.arms)].round(9).tobytes())
    tag.update(np.sort(part.joint.chances).astype(np.float32).tobytes() if part else b"")
    if part and "leader" in part.recipe:  # aimed batches may differ only in which context gets what
        tag.update(part.joint.chances.astype(np.float32).tobytes())
    return Plan(
        design=request.name,
        policies=policies.names,
        arms=policies.arms,
        clusters=clusters.labels,
        behavior_names=[
            f"{request.name}_{tag.hexdigest()[:6]}_{j + request.number}" for j in range(len(by_arm))
        ],
        behaviors=by_arm,
        samples=clusters.samples,
        largest_weight=float(weight),
        epsilon=float(request.epsilon or 0.0),
        delta=float(request.delta),
        noise_sd=float(request.noise_sd or 1.0),
        seed=request.seed,
        notes=notices.texts(),
        in_contexts=part,
    )


def _shares(inputs: Inputs, notices: Notices) -> Floats:
    if inputs.shares is not None:
        return inputs.shares
    count = inputs.policies.table.shape[1]
    if count > 1:
        notices.note(
            f"No shares were given, so the {count:,} contexts count alike. "
            "--contexts takes a table of them."
        )
    return np.full(count, 1 / count)


def _check_size(table: PolicyTable, design: Design, request: PlanRequest) -> None:
    if not isinstance(design, Mixture):
        fix = "Use --design disagreement or minimax, which need far less memory."
        size = math.prod(table.shape)
        limits.refuse_past(limits.PROBABILITIES, size, "Policies × contexts × arms", fix)
    one_by_one = design is rivals and not request.choose_contexts
    if one_by_one and table.shape[1] > _MOST_CONTEXTS_FOR_RIVALS:
        raise InputError(
            f"rivals takes too long for more than {_MOST_CONTEXTS_FOR_RIVALS:,} contexts. "
            "Use --design disagreement."
        )


def _labels(policies: Floats, request: PlanRequest, design: Design, notices: Notices) -> Ints:
    method = CLUSTERINGS[request.clustering]
    seed = request.seed % 2**32
    most = min(len(policies), request.budget or len(policies))
    count = request.clusters
    if isinstance(count, str):
        return auto_labels(policies, method, design, seed, most=most)
    if count > most:
        limit = "policies" if count > len(policies) else "samples of the budget"
        raise InputError(f"{count:,} clusters are more than the {most:,} {limit}. Use fewer.")
    labels = cluster_labels(policies, count, method, seed)
    if labels.max() + 1 < count:
        notices.note(f"Policies coincide, so {labels.max() + 1} of {count} clusters are used.")
    return labels


def _samples_for(accuracy_at_one_sample: float, epsilon: float) -> int:
    if accuracy_at_one_sample / epsilon > 1e8:
        raise InputError("That would take more than 1e16 samples. Raise --epsilon.")
    return math.ceil((accuracy_at_one_sample / epsilon) ** 2)


def _observed_noise(aim: Aim, notices: Notices) -> float:
    arms = aim.by_arm
    freedom = np.maximum(arms.counts - 1, 0).sum()
    if arms.scatter.any() and freedom:
        return math.sqrt(arms.scatter.sum() / freedom)
    notices.note("No arm's rewards vary yet, so the accuracy assumes a noise of 1.")
    return 1.0


def _note_unseen_arms(table: PolicyTable, shares: Floats, quotas: Floats, notices: Notices) -> None:
    missed = np.where((quotas > 0) & (quotas < 1), np.exp(-quotas), 0.0)
    unseen = float(mass_on_arms(table, shares, missed).max())
    if unseen > _NOTABLE_UNSAMPLED_MASS:
        notices.note(
            f"The budget is small for {len(quotas):,} arms: a policy may have {unseen:.0%} of its "
            "mass on arms that get no sample. The stated accuracy leaves that out."
        )
