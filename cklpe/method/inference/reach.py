"""How much of each policy's traffic falls on contexts and arms that a log cannot see."""

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.inference.scores import LoggedPolicies, Scores
from cklpe.method.policies import Lookup, PolicyTable, context_blocks

_WHOLE = 1e-6  # propensities this close to summing to 1 leave no room for another arm


def unseen_mass(scores: Scores, blind: Floats | None, reachable: Ints | None) -> Floats:
    """Exact if plans show the `reachable` pairs. Otherwise the larger of what the rows prove, and
    of what the mean weight clearly lacks of 1.

    `blind` marks the contexts that the log is known not to reach.
    """
    errors = ratio(scores.mean_weight, np.sqrt(scores.effective_samples))
    lacking = np.maximum(1 - scores.mean_weight - 3 * errors, 0.0)
    table, strata, shares = scores.policies, scores.strata, scores.shares
    if isinstance(table, LoggedPolicies):
        return lacking
    _, context_count, arm_count = table.shape
    if shares is None:
        shares = (
            np.bincount(strata.contexts, strata.counts * strata.weights, context_count)
            / scores.traffic
        )
    if reachable is not None:
        pairs = reachable if blind is None else reachable[blind[reachable // arm_count] == 0]
        return _mass_outside(
            table, shares, pairs, np.ones(context_count, bool), np.zeros(arm_count, bool)
        )
    pairs, places = np.unique(strata.contexts * arm_count + strata.arms, return_inverse=True)
    largest = np.zeros(len(pairs))
    np.maximum.at(largest, places, strata.largest_inverses)
    closed = np.bincount(pairs // arm_count, 1 / largest, context_count) > 1 - _WHOLE
    closed |= False if blind is None else blind > 0
    never = np.bincount(strata.arms, minlength=arm_count) == 0
    return np.maximum(_mass_outside(table, shares, pairs, closed, never), lacking)


def _mass_outside(
    table: PolicyTable,
    shares: Floats,
    pairs: Ints,
    closed: NDArray[np.bool_],
    never: NDArray[np.bool_],
) -> Floats:
    """On arms that are `never` played, and in `closed` contexts on any arm outside `pairs`."""
    count, context_count, arm_count = table.shape
    incomplete = np.bincount(pairs // arm_count, minlength=context_count) < arm_count
    affected, mass = (shares > 0) & incomplete & (closed | never.any()), np.zeros(count)
    if not affected.any():
        return mass
    known = Lookup(pairs, np.ones(len(pairs)), context_count * arm_count)
    for contexts in context_blocks(table):
        if len(contexts := contexts[affected[contexts]]):
            arms = table.support(contexts)
            outside = known[contexts[:, None] * arm_count + arms] == 0
            hidden = (outside & closed[contexts, None]) | never[arms]
            mass += table.expect(contexts, hidden.astype(float)) @ shares[contexts]
    return np.minimum(mass, 1.0)
