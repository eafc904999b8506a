"""The adaptive design where policies depend on the context."""

from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.contexts import PolicyTable
from cklpe.method.design.adaptive import rival_weights
from cklpe.method.design.behaviors import aimed
from cklpe.method.design.contextual import JointBehavior, joint_behavior
from cklpe.method.inference.reward_model import Cells


@dataclass(frozen=True)
class Aim:
    """What the next batch should tell apart. `behaviors.aimed` makes a design of it."""

    leader: int
    weights: Floats  # (N,), of the leader's rivals


def take_aim(values: Floats, leader: int, variances: Floats, epsilon: float) -> Aim:
    """From the (N,) estimates so far, and the variances of their differences to the leader's."""
    gaps = values[leader] - values + epsilon
    # A rival whose differences were never sampled shows no variance, but is as open as any.
    typical = np.median(variances[variances > 0]) if variances.any() else 1.0
    variances = np.where(variances > 0, variances, typical)
    variances[leader] = 0.0
    return Aim(leader, rival_weights(gaps, variances))


def next_joint(
    table: PolicyTable,
    shares: Floats,
    aim: Aim,
    seen: Cells,
    batch_size: int,
    *,
    choose_contexts: bool,
) -> JointBehavior:
    """The behavior for the next batch. The first batch, with no data, is `disagreement`."""
    design = aimed(aim.leader, aim.weights)
    return joint_behavior(table, shares, design, choose_contexts=choose_contexts)
