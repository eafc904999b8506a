"""Applying a design where policies depend on the context."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.one_shot import Design, Mixture
from cklpe.method.policies import PolicyTable, Probabilities, context_blocks


@dataclass(frozen=True)
class JointBehavior:
    """The chance that a sample is of a context and arm, for the pairs where it is above 0."""

    pairs: Ints  # context · K + arm, sorted
    chances: Floats  # summing to 1
    arm_count: int

    @cached_property
    def contexts(self) -> Ints:
        return self.pairs // self.arm_count

    @property
    def propensities(self) -> Floats:
        """The chance of each pair's arm, given its context."""
        return self.chances / np.bincount(self.contexts, self.chances)[self.contexts]

    def dense(self, contexts: int) -> Floats:
        table = np.zeros(contexts * self.arm_count)
        table[self.pairs] = self.chances
        return table.reshape(contexts, self.arm_count)


def joint_behavior(
    table: PolicyTable, shares: Floats, design: Design, *, choose_contexts: bool
) -> JointBehavior:
    """`design` within each context, which arrives by its share; or over all pairs at once.

    Over all pairs, a policy is share · probability. A design that is no `Mixture` sees every arm,
    so it needs the memory of N · X · K numbers.
    """
    count, _, arm_count = table.shape
    if not isinstance(design, Mixture):
        table = Probabilities(table.dense())
        if choose_contexts:
            chances = design((table.values * shares[:, None]).reshape(count, -1))
            return JointBehavior(np.flatnonzero(chances), chances[chances > 0], arm_count)
    parts = (
        [mass for _, mass in design.parts]
        if choose_contexts and isinstance(design, Mixture)
        else [design]
    )
    pairs, masses = [], []
    for contexts in context_blocks(table):
        arms, policies = table.local(contexts)
        found = np.array([part(policies) for part in parts]) * shares[contexts, None]
        kept = found.any(axis=0)
        pairs.append((contexts[:, None] * arm_count + arms)[kept])
        masses.append(found[:, kept])
    stacked = np.hstack(masses)
    chances = (
        design.mix(list(stacked)) if isinstance(design, Mixture) and choose_contexts else stacked[0]
    )
    return JointBehavior(np.concatenate(pairs), chances, arm_count)


def mixed(behaviors: list[JointBehavior], weights: Floats) -> JointBehavior:
    if len(behaviors) == 1:
        return behaviors[0]
    pairs, places = np.unique(np.concatenate([b.pairs for b in behaviors]), return_inverse=True)
    shares = weights / weights.sum()
    chances = np.concatenate(
        [share * b.chances for share, b in zip(shares, behaviors, strict=True)]
    )
    return JointBehavior(pairs, np.bincount(places, chances).astype(float), behaviors[0].arm_count)
