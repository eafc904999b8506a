"""A log row by row, for what sums per arm cannot tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_ONE = np.ones(1)


def ones(size: int) -> Floats:
    """A column of ones that takes no memory."""
    return np.broadcast_to(_ONE, size)


def is_ones(column: NDArray) -> bool:
    return column.base is _ONE


def times(column: Floats, factor: Floats) -> Floats:
    """The product, for free if either came from `ones`."""
    return column if is_ones(factor) else factor if is_ones(column) else column * factor


@dataclass(frozen=True)
class Samples:
    """Columns with an entry per row. A row stands for `count` identical samples."""

    group: Ints  # its place in the evidence
    reward: Floats
    count: Floats
    weight: Floats  # 1 / the chance that a sample was kept
    inverse: Floats  # 1 / propensity
    unit: NDArray | None = None  # rows that share one are not independent
    context: NDArray | None = None
    place: NDArray | None = None  # which row of the logs, counting those that name an arm

    def __getitem__(self, chosen: NDArray | slice) -> "Samples":
        size = len(self.reward[chosen])

        def take(column: NDArray | None) -> NDArray | None:
            return None if column is None else ones(size) if is_ones(column) else column[chosen]

        return Samples(*map(take, vars(self).values()))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        if len(parts) == 1:
            return parts[0]

        def join(columns: Sequence[NDArray | None]) -> NDArray | None:
            given = [column for column in columns if column is not None]
            if given and all(is_ones(column) for column in given):
                return ones(sum(map(len, given)))
            return np.concatenate(given) if given else None

        return cls(*map(join, zip(*(vars(part).values() for part in parts), strict=True)))  # type: ignore[arg-type]

    @property
    def mass(self) -> Floats:
        """The traffic that each row stands for."""
        return times(self.count, self.weight)

    def by_unit(self, values: Floats, groups: int) -> "csr_array":
        """The sums of `values`, (units, groups). Units must be numbered from 0."""
        from scipy.sparse import csr_array

        assert self.unit is not None
        return csr_array((values, (self.unit, self.group)), shape=(self.unit.max() + 1, groups))
