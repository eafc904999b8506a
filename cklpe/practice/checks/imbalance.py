"""How much the arms differ in a column, as a standardised difference.

It compares the shares of the column's bins rather than its means, so that an arm which gets both
extremes is noticed too.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, row_slices, sum_by
from cklpe.method.infer.chi_square import mean_square_limit
from cklpe.practice.checks.column import MOST_BINS
from cklpe.practice.checks.survey import Survey

_MOST_ENTRIES = 5_000_000  # of a table of strata by arms or by bins
_TEMPORARIES = 8  # arrays of such sizes at once, which should stay in the processor's cache


@dataclass(frozen=True)
class Imbalance:
    """Of the arm whose rows differ most from the others'."""

    size: float  # the standardised difference, or 0 if it is not clear
    at_least: float  # its lower confidence bound


class Balance:
    """Compares each arm's weighted rows with the others' in the same contexts."""

    def __init__(self, survey: Survey, alpha: float) -> None:
        strata = survey.strata
        self._survey = survey
        self._alpha = alpha / survey.seen_arms
        fits = (strata.max() + 1) * max(survey.arm_count, MOST_BINS) <= _MOST_ENTRIES
        self._strata = strata if fits else np.zeros_like(strata)
        self._weights = survey.row_weights
        self._in_strata = self._tables(self._strata, survey.arm[None], survey.arm_count)[0]
        self._totals = self._in_strata.sum(axis=0)
        self._rest = self._totals.sum() - self._totals
        squares = survey.by_arm(self._weights**2 / survey.pieces)
        own = ratio(squares, self._totals**2)
        self._variance = own + ratio(squares.sum() - squares, self._rest**2)

    def of(self, binnings: Sequence[Ints], design_effect: float) -> list[Imbalance]:
        """For each of the (R,) `binnings`. Those with as many bins are worked out together."""
        by_width = defaultdict(list)
        for place, bins in enumerate(binnings):
            by_width[int(bins.max()) + 1].append(place)
        found: dict[int, Imbalance] = {}
        for width, places in by_width.items():
            entries = len(self._survey) + sum(self._in_strata.shape) * width
            for part in row_slices(len(places), _TEMPORARIES * entries):
                stacked = np.array([binnings[place] for place in places[part]])
                imbalances = map(Imbalance, *self._of_stack(stacked, width, design_effect))
                found.update(zip(places[part], imbalances, strict=True))
        return [found[place] for place in range(len(binnings))]

    def _of_stack(self, bins: Ints, width: int, design_effect: float) -> tuple[Floats, Floats]:
        """The (C,) fields of `Imbalance`, for (C, R) `bins` below `width`.

        d² = Σ (p − q)² / mean(p, q), over the bins' shares p of an arm and q of the others.
        """
        strata = self._tables(self._strata, bins, width)
        expected = self._in_strata.T @ ratio(strata, strata.sum(axis=2, keepdims=True))
        observed = self._tables(self._survey.arm, bins, width, self._survey.arm_count)
        own = ratio(observed, self._totals[:, None])
        apart = ratio(
            (observed - expected) * self._totals.sum(), (self._totals * self._rest)[:, None]
        )
        squares = ratio(apart**2, (own + np.maximum(own - apart, 0.0)) / 2).sum(axis=2)

        freedom = np.maximum(strata.any(axis=1).sum(axis=1, keepdims=True) - 1.0, 1.0)
        variance = design_effect * self._variance
        by_chance = freedom * variance
        clear = squares > by_chance * mean_square_limit(freedom, self._alpha) + 1e-12
        sizes = np.sqrt(np.maximum(squares - by_chance, 0.0)) * clear
        at_least = sizes + NormalDist().inv_cdf(self._alpha) * np.sqrt(variance)
        return sizes.max(axis=1), at_least.max(axis=1)

    def _tables(self, rows: Ints, columns: Ints, width: int, height: int = 0) -> Floats:
        """(C, `height`, `width`) weights, by the (R,) `rows` and each of the (C, R) `columns`."""
        count = len(columns)
        size = max(height, rows.max() + 1) * width
        places = rows * width + columns + size * np.arange(count)[:, None]
        sums = sum_by(places.ravel(), np.tile(self._weights, count), count * size)
        return sums.reshape(count, -1, width)
