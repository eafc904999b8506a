"""Feature matrices that are too large to store: computed some rows at a time, or sparse."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints, row_slices

Term = Callable[[Ints], NDArray]  # one column of a regression: from rows to its numbers in them

_MOST_STORED = 20_000_000  # entries; a stored row is fetched in half the time of a computed one
# For speed only: with more terms, of which no more than that share of entries is not 0, products
# with a sparse matrix take less time than factorising does.
WIDE = 500
MOST_FILLED = 0.2
_WIDEST_SLICE = 2000  # so that a slice has 500 rows or more, which outweigh a call for each term


@dataclass(frozen=True)
class Computed:
    """Stands in for an (R, D) array of which only chosen rows are asked for."""

    shape: tuple[int, ...]
    rows: Callable[[Ints], Floats]

    def __getitem__(self, chosen: Ints) -> Floats:
        """A new array, as NumPy gives for an array of indices."""
        return self.rows(chosen)


@dataclass(frozen=True)
class Sparse:
    """An (R, D) array whose row r is that of `entries`, less row `offset_of[r]` of `offsets`."""

    entries: Any  # SciPy's, in CSR form
    offsets: Floats
    offset_of: Ints

    @classmethod
    def of(cls, entries: Any) -> "Sparse":
        length, width = entries.shape
        return cls(entries, np.zeros((1, width)), np.zeros(length, dtype=np.int64))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.entries.shape)

    def __getitem__(self, chosen: Ints) -> Floats:
        rows = self.entries[chosen].toarray()
        if self.offsets.any():
            rows -= self.offsets[self.offset_of[chosen]]
        return rows


Matrix = Floats | Computed | Sparse


def matrix_of(terms: Sequence[Term], length: int) -> Matrix:
    """(`length`, D), for D `terms`. It is stored only if it is small, or wide and sparse."""
    if len(terms) > WIDE and (sparse := _if_sparse(terms, length)):
        return sparse

    def rows(chosen: Ints) -> Floats:
        columns = np.empty((len(terms), len(chosen)))
        for place, term in enumerate(terms):
            columns[place] = term(chosen)
        return columns.T

    matrix = Computed((length, len(terms)), rows)
    return stored(matrix, np.arange(length)) if length * len(terms) <= _MOST_STORED else matrix


def _if_sparse(terms: Sequence[Term], length: int) -> Sparse | None:
    from scipy.sparse import csc_array

    room = min(MOST_FILLED * length * len(terms), _MOST_STORED)
    everything = np.arange(length)
    rows = []
    values = []
    for term in terms:
        column = term(everything)
        rows.append(np.flatnonzero(column).astype(np.int32))
        values.append(column[rows[-1]].astype(float))
        room -= len(rows[-1])
        if room < 0:
            return None
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    parts = np.concatenate(values), np.concatenate(rows), starts
    return Sparse.of(csc_array(parts, shape=(length, len(terms))).tocsr())


def side_by_side(left: Matrix, left_rows: Ints, right: Matrix, right_rows: Ints) -> Computed:
    """Row g joins row `left_rows[g]` of `left` and row `right_rows[g]` of `right`."""
    shape = len(left_rows), left.shape[1] + right.shape[1]
    return Computed(shape, lambda g: np.hstack([left[left_rows[g]], right[right_rows[g]]]))


def rows_of(matrix: Matrix, rows: Ints) -> Floats:
    """`matrix[rows]`, which `take` gathers several times faster where rows are short."""
    if not isinstance(matrix, np.ndarray) or not matrix.flags.c_contiguous:  # `take` would copy it
        return matrix[rows]
    return matrix.take(rows, axis=0)


def slices_of(matrix: Matrix, rows: Ints) -> Iterator[tuple[slice, Floats]]:
    """Slices of `rows`, each with a new array of those rows of `matrix`."""
    for part in row_slices(len(rows), min(matrix.shape[1], _WIDEST_SLICE)):
        yield part, rows_of(matrix, rows[part])


def stored(matrix: Matrix, rows: Ints) -> Floats:
    """`matrix[rows]` in C order, with no other array of that size on the way."""
    whole = np.empty((len(rows), matrix.shape[1]))
    for part, own in slices_of(matrix, rows):
        whole[part] = own
    return whole
