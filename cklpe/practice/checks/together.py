"""Whether rows that share a value move together. The statistic is Tarone's (1979), for any reward.

With s each row's part in the error of its arm's mean, the products s_i · s_j of rows in one group
average 0 if rows are independent. Their sum, over Σ s², is the design effect less 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cklpe.method.arrays import Floats, Ints, numbered_groups, ratio, sum_by
from cklpe.method.infer.binomial import too_many
from cklpe.method.infer.chi_square import mean_square_limit
from cklpe.practice.checks.survey import Survey

# With this design effect ignored, 95% intervals still hold in 93.8% of runs.
NOTABLE_EFFECT = 1.1
_GRID_ALPHA = 1e-5  # for each column; 20 items with a row for each of two arms pass
_LEAST_PER_PAIR = 5  # rows of a context and arm, on average, for their mean to be taken off


@dataclass(frozen=True)
class Parts:
    """The surveyed rows, as parts of the errors of the arms' means. Every array is (R,)."""

    arm: Ints
    mass: Floats
    error: Floats  # s
    square: Floats  # Σ s², over the row's independent pieces
    pieces: Floats  # how many those are
    expected: Floats  # the mean of `square`, at the arm's noise

    @classmethod
    def of(cls, survey: Survey, *, trials_apart: bool = False) -> "Parts":
        """A row of totals is one piece, unless its `trials_apart` are to be tested."""
        pairs = survey.groups(survey.strata, survey.arm)
        pairs = pairs if _LEAST_PER_PAIR * pairs.max() < len(survey) else survey.arm
        means = ratio(sum_by(pairs, survey.mass * survey.reward), sum_by(pairs, survey.mass))
        residual = survey.reward - means[pairs]
        error = survey.mass * residual
        if "trials" in survey.titles and not trials_apart:
            pieces = np.ones(len(survey))
            square = error**2
        else:
            pieces = survey.size
            square = survey.mass**2 * (residual**2 + survey.spread) / pieces
        weights = survey.mass**2 / pieces
        noise = ratio(survey.by_arm(square), survey.by_arm(weights))
        return cls(survey.arm, survey.mass, error, square, pieces, weights * noise[survey.arm])

    def __getitem__(self, chosen: np.ndarray) -> "Parts":
        return Parts(*(values[chosen] for values in vars(self).values()))


class Products:
    """The sum of s_i · s_j over the pieces that share one of the (R,) `groups`.

    Attributes:
        total: That sum.
        independent: Σ s².
    """

    def __init__(self, parts: Parts, groups: Ints) -> None:
        self._parts = parts
        self._groups = groups
        self._errors = sum_by(groups, parts.error)
        self.independent = float(parts.square.sum())
        self.total = float(self._errors @ self._errors) - self.independent

    def _across(self, values: Floats) -> float:
        """Σ value_i · value_j, over all pairs of distinct pieces that are in one group."""
        sums = sum_by(self._groups, values)
        return float(sums @ sums - (values**2 / self._parts.pieces).sum())

    def design_effect(self, alpha: float, less: float = 0.0) -> float:
        """1 unless it is clearly more. `less` is a part of `total` that does not count."""
        if self.total <= less:
            return 1.0
        # That of `total` for independent rows: by the arms' noise, or by the rows' own if that is
        # more, so that two rare rewards in one group prove nothing.
        variance = 2 * max(self._across(self._parts.expected), self._across(self._parts.square))
        if variance <= 1e-12 * self.independent**2:
            return 1.0
        effect = 1 + (self.total - less) / self.independent
        freedom = max(2 * self.independent**2 / variance, 1.0)
        return effect if effect > mean_square_limit(freedom, alpha) else 1.0

    @cached_property
    def is_smooth(self) -> bool:
        """Whether neighbouring groups are alike too, as values of a measurement are and ids not."""
        masses = sum_by(self._groups, self._parts.mass)
        errors = self._errors[masses > 0]
        masses = masses[masses > 0]
        between = ratio(errors[1:] @ errors[:-1], masses[1:] @ masses[:-1])
        within = ratio(self.total, self._across(self._parts.mass))
        return bool(between > within / 3)


def _middle(values: Floats) -> float:
    """A median, in a fifth of the time that NumPy's takes on few values."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def is_grid(cell_sizes: Floats, values: int, arms: int) -> bool:
    """Whether most values got several arms, and each as often, beyond what chance would do."""
    cells = len(cell_sizes)
    filled = cells / (values * arms)
    if arms < 2 or filled < 0.6:
        return False
    size = _middle(cell_sizes)
    usual = np.count_nonzero(cell_sizes == size)
    if usual < 0.9 * cells:
        return False
    if size <= 1:  # a value's further rows each went to an arm that it had not had
        further = cell_sizes.sum() - values
        return bool(too_many(cells - values, further, 1 - max(1 / arms, filled / 2), _GRID_ALPHA))
    free = 1 - 1 / arms  # of the cells, if the values' totals were set
    even_split = 1 / np.sqrt(np.pi * size)
    return bool(too_many(usual * free, cells * free, even_split, _GRID_ALPHA))


class Grouping:
    """Rows by the values of a column, numbered from 0, and by value and arm (*cells*)."""

    def __init__(self, parts: Parts, codes: Ints) -> None:
        """Rows with a code of −1 are left out."""
        parts = parts if codes.min() >= 0 else parts[codes >= 0]
        self._parts = parts
        self._codes = codes[codes >= 0]
        self.sizes = sum_by(self._codes, parts.pieces)
        self.count = len(self.sizes)
        self._shares = sum_by(parts.arm, parts.pieces) / self.sizes.sum()
        self._arms = int(np.count_nonzero(self._shares))
        self._cells, _ = numbered_groups(len(self._codes), parts.arm, self._codes)
        self.cell_sizes = sum_by(self._cells, parts.pieces)

    @property
    def effective_count(self) -> float:
        """Kish's effective number of groups, which is below `count` if their sizes are uneven."""
        return float(self.sizes.sum() ** 2 / (self.sizes @ self.sizes))

    @cached_property
    def is_nested(self) -> bool:
        """Whether rows that share a value share their arm too, far more often than by chance."""
        unlike = 1 - self._shares @ self._shares
        pairs = self.sizes @ (self.sizes - 1)
        mixed = self.sizes @ self.sizes - self.cell_sizes @ self.cell_sizes
        chances = (len(self._codes) - self.count) * unlike
        return bool(chances >= 15 and mixed <= unlike * pairs / 10)

    @property
    def is_interleaved(self) -> bool:
        """Whether the arms alternate along nested values. A latency that arms cause sorts them."""
        arms = np.zeros(self.count, dtype=np.int64)
        _, firsts = np.unique(self._cells, return_index=True)
        by_size = firsts[np.argsort(self.cell_sizes)]
        arms[self._codes[by_size]] = self._parts.arm[by_size]  # the commonest comes last
        return bool(np.mean(arms[1:] != arms[:-1]) > (1 - self._shares @ self._shares) / 2)

    @cached_property
    def is_grid(self) -> bool:
        return is_grid(self.cell_sizes, self.count, self._arms)

    @property
    def is_designed(self) -> bool:
        """Whether the values were given their rows on purpose: evenly, in all or by arm."""
        return self.is_grid or bool(np.mean(self.sizes == _middle(self.sizes)) > 0.9)

    @cached_property
    def in_groups(self) -> Products:
        return Products(self._parts, self._codes)

    @cached_property
    def in_cells(self) -> Products:
        return Products(self._parts, self._cells)

    def effect_on_differences(self, alpha: float) -> float:
        """The design effect between two arms, on average. What a group's arms share cancels."""
        shared = (self.in_groups.total - self.in_cells.total) / max(self._arms - 1, 1)
        return self.in_cells.design_effect(alpha, less=max(shared, 0.0))
