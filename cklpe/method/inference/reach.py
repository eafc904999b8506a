"""How much of each policy's traffic falls on contexts and arms that a log cannot see."""

import numpy as np

from cklpe.method.arrays import Floats, ratio
from cklpe.method.contexts import Lookup, PolicyTable, context_blocks
from cklpe.method.inference.scores import LoggedPolicies, Scores
from cklpe.method.inference.strata import Strata

_WHOLE = 1e-6  # propensities this close to summing to 1 leave no room for another arm


def unseen_mass(scores: Scores, blind: Floats | None, *, support_known: bool) -> Floats:
    """The larger of what the rows prove, and of what the mean weight clearly lacks of 1.

    `blind` marks the contexts that the log is known not to reach.
    """
    errors = ratio(scores.mean_weight, np.sqrt(scores.effective_samples))
    lacking = np.maximum(1 - scores.mean_weight - 3 * errors, 0.0)
    if isinstance(scores.policies, LoggedPolicies):
        return lacking
    proved = _proved(scores.policies, scores.strata, scores.shares, blind, support_known)
    return proved if support_known else np.minimum(np.maximum(proved, lacking), 1.0)


def _proved(
    table: PolicyTable, strata: Strata, shares: Floats | None, blind: Floats | None, planned: bool
) -> Floats:
    """The mass on unseen arms: in all contexts, or in one whose seen arms have all the chance."""
    count, context_count, arm_count = table.shape
    traffic = np.bincount(strata.contexts, strata.counts * strata.weights, context_count)
    shares = traffic / traffic.sum() if shares is None else shares
    pairs, places = np.unique(strata.contexts * arm_count + strata.arms, return_inverse=True)
    largest = np.zeros(len(pairs))
    np.maximum.at(largest, places, strata.largest_inverses)
    closed = np.bincount(pairs // arm_count, 1 / largest, context_count) > 1 - _WHOLE
    closed |= False if blind is None else blind > 0
    never = (np.bincount(strata.arms, minlength=arm_count) == 0) & (not planned)
    incomplete = np.bincount(pairs // arm_count, minlength=context_count) < arm_count
    affected = (shares > 0) & incomplete & (closed | never.any())
    mass, seen = np.zeros(count), None
    for contexts in context_blocks(table) if affected.any() else ():
        if len(contexts := contexts[affected[contexts]]):
            seen = seen or Lookup(pairs, np.ones(len(pairs)), context_count * arm_count)
            arms = table.support(contexts)
            unseen = seen[contexts[:, None] * arm_count + arms] == 0
            hidden = (unseen & closed[contexts, None]) | never[arms]
            mass += table.expect(contexts, hidden.astype(float)) @ shares[contexts]
    return np.minimum(mass, 1.0)
