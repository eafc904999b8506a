"""Whether a feature predicts the arm, beyond the propensities (Hansen and Bowers, 2008).

Under true propensities, the weighted rows of each arm have the features of all the rows.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, Ints, max_by, ratio, sum_by, times
from cklpe.method.cells import SAME_PROPENSITY, Cells
from cklpe.method.estimate.matrices import Term

_FARTHEST = 2.5  # standard deviations; outliers would only blunt the test


class ArmPredictors:
    """Tests the features of G single rows, which are compared within their contexts."""

    def __init__(self, cells: Cells) -> None:
        mass = cells.plain.mass
        weights = cells.weighted.mass
        totals = sum_by(cells.arm, weights)
        self._cells = cells
        self._stratum_sizes = sum_by(cells.context, mass)
        # Rows that an arm never reaches, as under tiny propensities, may have had any features.
        self._missing = np.maximum(_reached(cells, self._stratum_sizes) - totals, 0.0)
        self._heaviest = max_by(cells.arm, ratio(weights, cells.count), len(totals))
        # The rows' mean holds each arm's own, which makes the gaps smaller.
        self._rest = 1 - sum_by(cells.arm, mass) / mass.sum()
        self._squared_weights = sum_by(cells.arm, cells.squared.mass)
        self._units = None if cells.unit is None else cells.groups("unit", "arm")[0]

    def any_among(self, terms: Sequence[Term], alpha: float) -> bool:
        """Whether a standardised term predicts the arm; by chance, less often than `alpha`."""
        rows = self._cells.row
        assert rows is not None
        limit = NormalDist().inv_cdf(alpha / 2 / len(self._rest) / len(terms)) ** 2
        return any(self._predicts(term(rows), limit) for term in terms)

    def _predicts(self, column: Floats, limit: float) -> bool:
        cells = self._cells
        values = column.clip(-_FARTHEST, _FARTHEST)
        means = ratio(sum_by(cells.context, times(values, cells.plain.mass)), self._stratum_sizes)
        values -= means[cells.context]
        reach = np.abs(values).max()
        terms = cells.weighted.mass * values
        gaps = np.maximum(np.abs(sum_by(cells.arm, terms)) - self._missing * reach, 0.0)
        by_chance = self._squared_weights * (values @ values) / len(values)
        variances = self._rest * np.maximum(_squares(cells, self._units, terms), by_chance)
        variances += gaps * self._heaviest * reach / 3  # Bernstein's term
        return bool(reach > 1e-9 and (gaps**2 > limit * variances).any())


def _reached(cells: Cells, stratum_sizes: Floats) -> Floats:
    """(K,): the rows that an arm's weights should stand for, unless they are the same for all."""
    arm_count = int(cells.arm.max()) + 1
    pairs, places = np.unique(cells.pairs(arm_count), return_inverse=True)
    largest = max_by(places, cells.largest_inverse, len(pairs))
    vary = sum_by(cells.arm, cells.largest_inverse < largest[places] * (1 - SAME_PROPENSITY)) > 0
    return vary * sum_by(pairs % arm_count, stratum_sizes[pairs // arm_count])


def _squares(cells: Cells, units: Ints | None, terms: Floats) -> Floats:
    """(K,): the variance of each arm's sum of `terms`, by (G,) `units` if there are any."""
    if units is None:
        return sum_by(cells.arm, terms**2 / cells.count)
    return sum_by(cells.arm, terms * sum_by(units, terms)[units])
