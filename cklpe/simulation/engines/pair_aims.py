"""The adaptive design on pairs of a context and an arm, for many runs at once."""

from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.design.adaptive import rival_weights, top_up
from cklpe.method.design.one_shot import aimed
from cklpe.method.policies import PolicyTable

_PLAIN_SHARE = 0.1  # of a batch is not topped up, so that every batch covers every policy
# Rivals are weighed as if this many times as many samples were in: the choice is made later.
# Regret is 9% higher with 1, and 2% lower with 16 (benchmarks/constants.py).
_FORESIGHT = 4
_ROUNDING_ERROR = 1e-14


@dataclass(frozen=True)
class Rivals:
    """What the next batch should tell apart. `one_shot.aimed` makes a design of it."""

    leader: int
    weights: Floats  # (N,), of the leader's rivals


def take_aim(values: Floats, leader: int, variances: Floats, epsilon: float) -> Rivals:
    """From the (N,) estimates so far, and the variances of their differences to the leader's."""
    gaps = values[leader] - values + epsilon
    # A rival whose differences were never sampled shows no variance, but is as open as any.
    typical = np.median(variances[variances > 0]) if variances.any() else 1.0
    variances = np.where(variances > 0, variances, typical)
    variances[leader] = 0.0
    return Rivals(leader, rival_weights(gaps, variances / _FORESIGHT))


def _topped_up(target: Floats, spent: Floats, batch_size: int) -> Floats:
    return (1 - _PLAIN_SHARE) * top_up(spent, target, batch_size) + _PLAIN_SHARE * target


class PairAims:
    """The next behavior policies of R runs at once, by matrix products over all X · K pairs."""

    def __init__(self, table: PolicyTable, shares: Floats, *, choose_contexts: bool) -> None:
        joint = (table.dense() * shares[:, None]).reshape(table.shape[0], -1)
        self._shares = None if choose_contexts else shares[:, None]
        self._shape = joint.shape[1:] if choose_contexts else table.shape[1:]
        self._design = aimed(0, np.zeros(len(joint)))  # only its first part depends on the aim
        self._fixed = [mass(joint).reshape(self._shape) for _, mass in self._design.parts[1:]]
        self._centred = joint - joint[0]  # exactly 0 where all agree
        self._squares = self._centred**2

    def next(self, aims: list[Rivals], spent: Floats, batch_size: int) -> Floats:
        """(R, X · K) chances, after the expected counts `spent` of that shape."""
        weights = np.array([aim.weights for aim in aims])
        leaders = self._centred[[aim.leader for aim in aims]]
        scale = weights @ self._squares + leaders**2 * weights.sum(axis=1, keepdims=True)
        need = scale - 2 * leaders * (weights @ self._centred)
        need *= need > _ROUNDING_ERROR * scale
        masses = [np.sqrt(need).reshape(-1, *self._shape), *self._fixed]
        chances = self._design.mix(masses)
        if self._shares is None:
            return _topped_up(chances, spent, batch_size)
        return (chances * self._shares).reshape(spent.shape)
