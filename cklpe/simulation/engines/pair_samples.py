"""The samples of R runs, listed by the pairs of context and arm that they hit."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.folds import FOLDS
from cklpe.simulation.engines.categorical import Categorical
from cklpe.simulation.rewards import Rewards

_SINGLE_DRAWS_PER_PAIR = 6  # past this, a multinomial over all pairs and folds is cheaper


class PairSamples(NamedTuple):
    """Groups of samples that share a run, a pair, a fold and, unless it is continuous, a reward."""

    places: Ints  # run · pairs + pair
    folds: Ints
    counts: Floats
    means: Floats
    scatter: Floats  # Σ (reward - mean)²

    def joined(self, other: "PairSamples") -> "PairSamples":
        columns: list[np.ndarray] = [np.concatenate(two) for two in zip(self, other, strict=True)]
        return PairSamples(*columns)


def draw(
    rng: Generator,
    rewards: Rewards,
    behaviors: Floats,
    samples: Ints,
    plans: Ints,
    *,
    scheduled: bool,
) -> PairSamples:
    """Run r takes samples[b] from behaviors[b] for each b in plans[r]. Folds are drawn by lot.

    The counts are those of independent draws or, if `scheduled`, of `scheduled_counts`.
    """
    pairs = behaviors.shape[1]
    singly = samples[plans[0]].sum() <= _SINGLE_DRAWS_PER_PAIR * pairs
    due = None  # by place, the samples that a schedule fixes
    if scheduled:
        # The whole part of each quota is due; the other samples are drawn by the fractions.
        quotas = samples[:, None] * behaviors
        whole = quotas.astype(np.int64)
        due = whole[plans].sum(axis=1).ravel()
        samples = samples - whole.sum(axis=1)
        behaviors = quotas - whole
        behaviors[samples == 0] = 1.0  # none is drawn, but each row must be a distribution
    if singly:
        sizes = samples[plans]
        places = Categorical(behaviors).draw(rng, np.repeat(plans.ravel(), sizes.ravel()))
        places += np.repeat(np.arange(len(plans)) * pairs, sizes.sum(axis=1))
        if due is not None:
            hit = np.flatnonzero(due > 0)
            places = np.append(places, np.repeat(hit, due[hit]))
        folds = rng.integers(FOLDS, size=len(places))
        drawn = rewards.samples(rng, places % pairs)
        return PairSamples(places, folds, np.ones(len(places)), drawn, np.zeros(len(places)))
    chances = ratio(behaviors, behaviors.sum(axis=1, keepdims=True))
    totals = sum(rng.multinomial(samples[rows], chances[rows]) for rows in plans.T)
    by_fold = rng.multinomial(np.ravel(totals) + (0 if due is None else due), [1 / FOLDS] * FOLDS)
    places, folds = by_fold.nonzero()
    found = rewards.outcomes(rng, places % pairs, by_fold[places, folds])
    kept = found.counts > 0
    groups = found.groups[kept]
    counts = found.counts[kept].astype(float)
    return PairSamples(
        places[groups], folds[groups], counts, found.means[kept], found.scatter[kept]
    )
