"""Features with bends and products, so that a linear model can follow curves."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from cklpe.method.arrays import Ints, ratio
from cklpe.method.estimate.matrices import MOST_FILLED, Term

_KNOTS = (0.05, 0.25, 0.5, 0.75, 0.95)  # quantiles at which a feature's effect may bend
# Limits on time: on the features with bends, and on those with products.
_MOST_BENT = 30
_MOST_MULTIPLIED = 10


def standardised(term: Term, rows: Ints) -> Term:
    """With a mean of 0 and a variance of 1 over those `rows`; or 0, if it is constant there."""
    values = np.asarray(term(rows), dtype=float)
    origin = values[0]  # measured from which a constant is exactly 0
    values = values - origin
    shift = values.mean()
    values -= shift
    center = origin + shift
    scale = ratio(1.0, np.sqrt(values @ values / len(values)))
    return lambda chosen: (term(chosen) - center) * scale


def flexible(terms: Sequence[Term], rows: Ints) -> list[Term]:
    """The `terms`, then their bends and products; all standardised over those `rows`."""
    plain = [standardised(term, rows) for term in terms]
    added = []
    if len(plain) <= _MOST_BENT:
        for term in plain:
            values = term(rows)
            knots = np.unique(np.quantile(values, _KNOTS, method="lower"))
            inside = knots[(values.min() < knots) & (knots < values.max())]
            added += [_bent(term, knot) for knot in inside]
    if len(plain) <= _MOST_MULTIPLIED:
        added += [_product(first, second) for first, second in combinations(plain, 2)]
    return plain + [standardised(term, rows) for term in added]


def scaled(term: Term, rows: Ints) -> Term:
    """As `standardised`, for a model with an intercept. If it is mostly 0, it stays so."""
    values = term(rows)
    if np.count_nonzero(values) > MOST_FILLED * len(values):
        return standardised(term, rows)
    scale = ratio(1.0, np.std(values))
    return lambda chosen: term(chosen) * scale


def _bent(term: Term, knot: float) -> Term:
    return lambda rows: np.maximum(term(rows) - knot, 0.0)


def _product(first: Term, second: Term) -> Term:
    return lambda rows: first(rows) * second(rows)
