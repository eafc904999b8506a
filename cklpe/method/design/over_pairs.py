"""Applying a design to a table of policies, which gives a behavior policy over the pairs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.behavior import Behavior
from cklpe.method.design.one_shot import Design, Mixture, peak
from cklpe.method.policies import PolicyTable, Probabilities, context_blocks

_MOST_SAMPLED = 20_000_000  # policies × contexts × support, to be held at once


def pair_masses(table: PolicyTable, shares: Floats, parts: Sequence[Design]) -> tuple[Ints, Floats]:
    """P pairs, and (parts, P): each part's mass in the pair's context, times that context's share.

    Pairs on which every part has 0 are left out.
    """
    pairs = []
    masses = []
    for contexts in context_blocks(table):
        arms, policies = table.local(contexts)
        found = np.array([part(policies) for part in parts]) * shares[contexts, None]
        kept = found.any(axis=0)
        pairs.append((contexts[:, None] * table.shape[2] + arms)[kept])
        masses.append(found[:, kept])
    return np.concatenate(pairs), np.hstack(masses)


def behavior_of(
    design: Design, table: PolicyTable, shares: Floats, *, choose_contexts: bool
) -> Behavior:
    """`design` within each context, which arrives by its share; or over all pairs at once.

    Over all pairs, a policy is share · probability. A design that is no `Mixture` sees every arm,
    so it needs the memory of N · X · K numbers.
    """
    count, _, arm_count = table.shape
    if not isinstance(design, Mixture):
        table = Probabilities(table.dense())
    if not choose_contexts:
        pairs, masses = pair_masses(table, shares, [design])
        return Behavior(pairs, masses[0], arm_count)
    if not isinstance(design, Mixture):
        chances = design((table.dense() * shares[:, None]).reshape(count, -1))
        return Behavior.of_dense(chances, arm_count)
    pairs, masses = pair_masses(table, shares, [mass for _, mass in design.parts])
    return Behavior(pairs, design.mix(list(masses)), arm_count)


def largest_weight(table: PolicyTable, shares: Floats, behavior: Behavior) -> float:
    """The paper's σ: the largest share · π / chance, over all policies and pairs."""
    pairs, peaks = pair_masses(table, shares, [peak])
    return float(ratio(peaks[0], behavior.at(pairs)).max())


@dataclass(frozen=True)
class PairSample:
    """The policies as distributions over pairs, in all contexts or in an even sample of them."""

    policies: Floats  # (N, P)
    pairs: Ints  # (P,): those that some policy plays
    share: float  # of the traffic; a chance or a count over this stands for all the contexts

    @classmethod
    def of(cls, table: PolicyTable, shares: Floats) -> "PairSample":
        """Each policy is share · π, over the sampled contexts' share of the traffic."""
        count, _, arm_count = table.shape
        contexts = np.flatnonzero(shares)
        entries = count * len(contexts) * min(table.support_size, arm_count)
        contexts = contexts[:: math.ceil(entries / _MOST_SAMPLED)]
        arms, local = table.local(contexts)
        share = shares[contexts].sum()
        played = local.any(axis=1)
        policies = np.compress(played.ravel(), local.swapaxes(0, 1).reshape(count, -1), axis=1)
        policies *= (shares[contexts] / share).repeat(played.sum(axis=1))
        return cls(policies, (contexts[:, None] * arm_count + arms)[played], float(share))
