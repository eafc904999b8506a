"""Designs for policies that depend on the context: their limits, weights and accuracy."""

from dataclasses import dataclass

import numpy as np

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.design.accuracy import critical_value, unit_accuracy
from cklpe.method.design.contextual import JointBehavior, joint_behavior
from cklpe.method.design.contextual_adaptive import Aim, next_joint, take_aim
from cklpe.method.design.one_shot import Design, Mixture, rivals
from cklpe.method.inference.in_contexts import ContextLog, score_errors
from cklpe.method.inference.scores import Scores
from cklpe.method.policies import Lookup, PolicyTable, context_blocks

_MOST_SAMPLED = 20_000_000  # policies × contexts × support, for clustering and the accuracy
_MOST_CONTEXTS_FOR_RIVALS = 5000


@dataclass(frozen=True)
class PairSample:
    """The policies as distributions over pairs, in all contexts or in an even sample of them."""

    policies: Floats  # (N, pairs)
    pairs: Ints
    share: float  # of the traffic

    @classmethod
    def of(cls, table: PolicyTable, shares: Floats) -> "PairSample":
        count, _, arm_count = table.shape
        contexts = np.flatnonzero(shares)
        step = -(-count * len(contexts) * min(table.support_size, arm_count) // _MOST_SAMPLED)
        contexts = contexts[::step]
        arms, local = table.local(contexts)
        share, played = shares[contexts].sum(), local.any(axis=1)
        policies = local.swapaxes(0, 1)[:, played] * (shares[contexts] / share).repeat(
            played.sum(axis=1)
        )
        return cls(policies, (contexts[:, None] * arm_count + arms)[played], float(share))

    def accuracy(self, table: PolicyTable, joint: JointBehavior, delta: float) -> float:
        """The regret of `dr` at one sample and unit noise."""
        chances = _lookup(table, joint)[self.pairs] / self.share
        return unit_accuracy(self.policies, chances, delta)


def _lookup(table: PolicyTable, joint: JointBehavior) -> Lookup:
    return Lookup(joint.pairs, joint.chances, table.shape[1] * table.shape[2])


def one_shot_joint(
    table: PolicyTable, shares: Floats, design: Design, *, choose: bool
) -> JointBehavior:
    if not isinstance(design, Mixture):
        fix = "Use --design disagreement or minimax, which need far less memory."
        limits.refuse_past(
            limits.PROBABILITIES, int(np.prod(table.shape)), "Policies × contexts × arms", fix
        )
    if design is rivals and not choose and table.shape[1] > _MOST_CONTEXTS_FOR_RIVALS:
        raise InputError(
            f"rivals takes too long for more than {_MOST_CONTEXTS_FOR_RIVALS:,} contexts. "
            "Use --design disagreement."
        )
    return joint_behavior(table, shares, design, choose_contexts=choose)


def largest_joint_weight(table: PolicyTable, shares: Floats, joint: JointBehavior) -> float:
    chances, largest = _lookup(table, joint), 0.0
    for contexts in context_blocks(table):
        arms, policies = table.local(contexts)
        peaks = policies.max(axis=1) * shares[contexts, None]
        largest = max(
            largest, ratio(peaks, chances[contexts[:, None] * table.shape[2] + arms]).max()
        )
    return largest


@dataclass(frozen=True)
class NextBatch:
    joint: JointBehavior
    aim: Aim
    noise_sd: float  # of the rewards around the model
    gaps: Floats  # behind the leader
    variances: Floats  # of those gaps
    samples: float

    def accuracy(self, budget: int, delta: float) -> float:
        """The regret bound after the batch, if it is no more telling than the samples so far."""
        deviations = np.sqrt(self.variances * self.samples / (self.samples + budget))
        return float((critical_value(len(self.gaps), delta) * deviations - self.gaps).max())


def next_batch(
    table: PolicyTable,
    log: ContextLog,
    scores: Scores,
    shares: Floats,
    budget: int,
    epsilon: float,
    *,
    choose: bool,
    earlier: JointBehavior | None,
) -> NextBatch:
    errors = score_errors(log, scores, "dr")
    leader = int(errors.centers.argmax())
    variances = errors.spread_around(leader).variance
    aim, seen = (
        take_aim(errors.centers, leader, variances, epsilon),
        scores.strata.cells(weighted=False),
    )
    squares = sum(b.strata.counts @ (b.strata.means - b.predictions) ** 2 for b in scores)
    return NextBatch(
        next_joint(table, shares, aim, seen, budget, choose_contexts=choose, earlier=earlier),
        aim,
        float(np.sqrt((squares + seen.scatter.sum()) / seen.counts.sum())),
        errors.centers[leader] - errors.centers,
        variances,
        float(seen.counts.sum()),
    )
