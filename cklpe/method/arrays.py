"""Array types, and slicing that keeps temporary arrays small."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_SLICE_ENTRIES = 1 << 20


def row_slices(rows: int, width: int) -> Iterator[slice]:
    """Consecutive slices of `rows` rows, each about a million entries at `width` per row."""
    step = max(1, _SLICE_ENTRIES // max(width, 1))
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))


def ratio(numerator: NDArray | float, denominator: NDArray) -> Floats:
    """Elementwise quotient that is 0 wherever the denominator is 0."""
    return numerator / np.where(denominator == 0, np.inf, denominator)
