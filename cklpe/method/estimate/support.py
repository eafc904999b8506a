"""How much of each policy's traffic falls on contexts and arms that the samples cannot see."""

import numpy as np

from cklpe.method.arrays import Bools, Floats, Ints, Lookup, max_by, ratio, sum_by
from cklpe.method.cells import Cells
from cklpe.method.estimate.estimators import Propensities
from cklpe.method.estimate.scores import Scores
from cklpe.method.policies import policy_means

_WHOLE = 1e-6  # propensities this close to summing to 1 leave no room for another arm
# A shortfall counts beyond this many standard errors, which chance gives once in 740 times.
_CLEAR_SHORTFALL = 3


class Support:
    """What the samples behind some scores say nothing about.

    Each pair has a *hidden* share of its traffic. That is all of it where the arm was never played
    or no behavior policy could play the pair, and otherwise what the arm's weights clearly lack.

    Attributes:
        unseen_mass: (N,) Each policy's traffic on hidden shares, or what its own mean weight
            clearly lacks of 1, if that is more.
    """

    def __init__(self, scores: Scores) -> None:
        data = scores.data
        self._table = data.policies
        self._arm_count = scores.arm_count
        weights_are_exact = scores.weighted.propensities is Propensities.POOLED
        self._by_arm = np.maximum(scores.by_arm.count == 0, data.not_offered)
        if not weights_are_exact:
            self._by_arm = np.maximum(self._by_arm, _shortfalls(scores))
        self._reach, self._closed, incomplete = _reach(scores)
        affected = (self._closed & incomplete) | self._by_arm.any()
        self._shares = data.traffic_shares * affected

        self._on_hidden = policy_means(self._table, self._shares, self._hidden)
        error = ratio(scores.mean_weight, np.sqrt(scores.effective_samples))
        lacking = 0.0 if weights_are_exact else 1 - scores.mean_weight - _CLEAR_SHORTFALL * error
        self.unseen_mass = np.maximum(self._on_hidden, lacking).clip(max=1.0)

    def _hidden(self, contexts: Ints, arms: Ints) -> Floats:
        """(G, S): the hidden share of each pair."""
        out_of_reach = self._closed[contexts] * (1 - self._reach[contexts * self._arm_count + arms])
        return np.maximum(out_of_reach, self._by_arm[arms])

    def shared_with(self, base: int) -> Floats:
        """(N,): the unseen mass that each policy has in common with `base`, and cannot gain by."""
        if not self._on_hidden[base]:
            return np.zeros(len(self._on_hidden))
        apart = policy_means(self._table, self._shares, self._hidden, base=base)
        return np.maximum(self._on_hidden + self._on_hidden[base] - apart, 0.0) / 2


def _reach(scores: Scores) -> tuple[Lookup, Bools, Bools]:
    """Each pair's share of the traffic that could have played it, in the (X,) *closed* contexts.

    Those are the contexts for which this is known: all, under known behavior policies, and
    otherwise those whose samples' propensities sum to 1. Last comes whether a context has any pair
    with less than the whole.
    """
    _, context_count, arm_count = scores.data.policies.shape
    cells = scores.cells
    exposure = scores.data.exposure
    sampled = sum_by(cells.context, cells.traffic, context_count) > 0
    # Once the others are brought to their shares, nothing stands in for a context without samples.
    blind = ~sampled & scores.weighted.stratified
    if exposure is not None and scores.weighted.propensities is not Propensities.REALISED:
        pairs = exposure.pairs
        reach = exposure.offers / exposure.samples
        if scores.weighted.propensities is Propensities.POOLED:
            reach = np.sign(reach)
        reach = reach * ~blind[pairs // arm_count]
        closed = np.ones(context_count, dtype=bool)
    else:
        pairs, places = np.unique(cells.pairs(arm_count), return_inverse=True)
        inverses = max_by(places, ratio(cells.largest_inverse, cells.context_weight), len(pairs))
        totals = sum_by(pairs // arm_count, ratio(1.0, inverses), context_count)
        reach = np.ones(len(pairs))
        closed = blind | (totals > 1 - _WHOLE)
    incomplete = sum_by(pairs // arm_count, reach, context_count) < arm_count
    return Lookup(pairs, reach, context_count * arm_count), closed, incomplete


def _shortfalls(scores: Scores) -> Floats:
    """(K,): the share of the traffic that clearly could not get each arm.

    If every sample could have played an arm, its Σ w · v has the traffic as its mean.
    """
    by_arm = scores.by_arm
    squares = by_arm.squared.mass
    if scores.units:
        squares = scores.units.squares_by_arm(scores.units.samples.weighted.mass, scores.arm_count)
    reached = by_arm.weighted.mass + _CLEAR_SHORTFALL * np.sqrt(squares)
    traffic = traffic_where_played(scores.cells, scores.arm_count)
    return ratio(np.maximum(traffic - reached, 0.0), traffic)


def traffic_where_played(cells: Cells, arm_count: int) -> Floats:
    """(K,): the traffic of the contexts in which each arm has a sample."""
    pairs, _ = cells.groups("context", "arm")
    once_per_pair = cells.traffic_of_context / np.bincount(pairs)[pairs]
    return sum_by(cells.arm, once_per_pair, arm_count)
