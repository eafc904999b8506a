"""From the samples' own propensities to the weights that an estimator gives them."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, ratio, sum_by
from cklpe.method.cells import Cells
from cklpe.method.data import Data
from cklpe.method.estimate.estimators import Propensities
from cklpe.method.infer.binomial import too_few, too_many

_MISFIT_ALPHA = 0.001  # the rate of false alarms that a log is no sample by the shares
_RAKING_STEPS = 10  # one is exact with a single context or a single period


@dataclass(frozen=True)
class Weighted:
    """Cells whose inverses are those that an estimator uses."""

    cells: Cells
    propensities: Propensities  # those that were to be had
    stratified: bool = False  # whether each context was brought to exactly its share
    off_shares: bool = False  # whether that was because the log is clearly no sample by them


def weigh(data: Data, wanted: Propensities, *, predictable: bool = False) -> Weighted:
    """The cells under the `wanted` propensities, or the nearest that the data allow.

    Where shares are given and every context was seen, the samples are post-stratified: a context
    gets the weight share / its share of the samples. `predictable` weights do without that if they
    can, since anytime bounds forbid weights that depend on later samples.
    """
    cells = data.cells
    kind = Propensities.OWN
    if wanted is not Propensities.OWN and data.exposure is not None:
        propensities = data.exposure.propensities(cells.pairs(data.policies.shape[2]))
        chosen = data.exposure.context_weights(cells.context) if data.chosen_contexts else None
        cells = cells.with_propensities(propensities, chosen)
        kind = Propensities.POOLED
    if wanted is Propensities.REALISED or not data.has_propensities:
        cells = cells.with_propensities(realised_propensities(cells))
        kind = Propensities.REALISED
    if data.shares is None or data.chosen_contexts:
        return Weighted(cells, kind)

    seen = sum_by(cells.context, cells.plain.mass, len(data.shares))
    needs_cause = predictable or bool(data.shares[seen == 0].any())
    if needs_cause and _fits_shares(seen / cells.design_effect, data.shares):
        return Weighted(cells, kind)
    cells = cells.reweighted(ratio(data.shares * seen.sum(), seen)[cells.context])
    return Weighted(cells, kind, stratified=True, off_shares=needs_cause)


def realised_propensities(cells: Cells) -> Floats:
    """(G,): each cell's arm's share of the traffic in its context."""
    pairs, _ = cells.groups("context", "arm")
    return ratio(sum_by(pairs, cells.traffic)[pairs], cells.traffic_of_context)


def propensities_by_period(cells: Cells) -> Floats:
    """(G,) propensities for a log that has none, whose batches are periods of time.

    They are raked (iterative proportional fitting): once weighted, each arm's
    samples are spread over the periods, and over the contexts, as all the traffic is. With one
    context, that is the arm's share of its period.
    """
    mass = cells.plain.mass
    in_periods, _ = cells.groups("batch", "arm")
    pairs, _ = cells.groups("context", "arm")
    period_sizes = sum_by(cells.batch, mass)[cells.batch]
    context_shares = sum_by(cells.context, mass)[cells.context] / cells.size
    inverses = np.ones(len(cells))
    for _ in range(_RAKING_STEPS):
        inverses *= period_sizes / sum_by(in_periods, mass * inverses)[in_periods]
        # An arm keeps its total, so that it still falls short by the periods that it missed.
        totals = sum_by(cells.arm, mass * inverses)[cells.arm]
        inverses *= context_shares * totals / sum_by(pairs, mass * inverses)[pairs]
    return 1 / inverses


def _fits_shares(draws: Floats, shares: Floats) -> bool:
    """Whether (X,) independent `draws` could be a sample by `shares`.

    No context may be far too common or too rare, and the share of those never drawn must not be far
    above its mean Σ share · (1 − share)ⁿ.
    """
    size = draws.sum()
    alpha = _MISFIT_ALPHA / len(shares)
    if (too_many(draws, size, shares, alpha) | too_few(draws, size, shares, alpha)).any():
        return False
    missed = shares[draws == 0]
    absent = (1 - shares) ** size
    deviation = np.sqrt(shares**2 @ (absent * (1 - absent)))
    limit = shares @ absent - NormalDist().inv_cdf(_MISFIT_ALPHA) * deviation
    return bool(missed.sum() - missed.max(initial=0) <= limit)
