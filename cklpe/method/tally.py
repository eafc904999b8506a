"""Adding up cells, which is how a log of any length is reduced in one pass."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cklpe.method.arrays import Floats, Ints, is_ones, ratio, sum_by, times
from cklpe.method.moments import Moments

if TYPE_CHECKING:
    from cklpe.method.cells import Cells

_KEYS = ("batch", "context", "arm", "fold")
MOMENTS = ("plain", "plain_squared", "squared", "weighted", "mixed")
_WITHOUT_SCATTER = ("weighted", "mixed")  # nothing needs theirs, so merging does not keep it


class Tally:
    """Running sums of cells in numbered places. The order of adding decides the last digits."""

    def __init__(self) -> None:
        self._keys = np.zeros((len(_KEYS), 0), dtype=np.int64)
        # Sums of rewards near 1e9 would lose a small spread, so they start from one of their own.
        self._origin = np.zeros(0)
        self._lows = np.zeros((2, 0))  # of the rewards, and of the inverses
        self._highs = np.zeros((2, 0))
        self._count = np.zeros(0)
        self._traffic = np.zeros(0)
        self._powers = np.zeros((len(MOMENTS), 3, 0))  # Σ weight · (reward − origin)^(0, 1, 2)

    def add(self, cells: "Cells", places: Ints, size: int) -> None:
        """`size` is the number of places so far, which may grow."""
        self._grow(size)
        origin = self._origins(cells, places)
        steps: dict[int, Floats] = {}
        sums: dict[int, Floats] = {}
        for name, powers in zip(MOMENTS, self._powers, strict=True):
            moments = getattr(cells, name)
            if id(moments) not in sums:  # without weights or propensities, several are the same
                if id(moments.mean) not in steps:
                    steps[id(moments.mean)] = moments.mean - origin
                step = steps[id(moments.mean)]
                scatter = name not in _WITHOUT_SCATTER
                sums[id(moments)] = _power_sums(moments, step, places, size, scatter=scatter)
            powers += sums[id(moments)]
        mass = sums[id(cells.plain)][0]
        self._count += (
            mass if cells.count is cells.plain.mass else sum_by(places, cells.count, size)
        )
        self._traffic += (
            mass if is_ones(cells.context_weight) else sum_by(places, cells.traffic, size)
        )
        np.minimum.at(self._lows[0], places, cells.lowest)
        np.maximum.at(self._highs[0], places, cells.highest)
        np.minimum.at(self._lows[1], places, np.ascontiguousarray(cells.least_inverse))
        np.maximum.at(self._highs[1], places, np.ascontiguousarray(cells.largest_inverse))

    def fields(self) -> dict[str, Any]:
        """The fields of `Cells`, with a cell for each place. An empty one has a count of 0."""
        mass, first, second = self._powers.swapaxes(0, 1)
        shift = ratio(first, mass)
        means = np.where(self._count > 0, self._origin, 0.0) + shift
        scatter = np.maximum(second - first * shift, 0.0) * (self._lows[0] < self._highs[0])
        named: dict[str, Any] = dict(zip(_KEYS, self._keys, strict=True))
        named |= zip(MOMENTS, map(Moments, mass, means, scatter), strict=True)
        return named | {
            "count": self._count,
            "context_weight": ratio(self._traffic, mass[0]),
            "lowest": self._lows[0],
            "highest": self._highs[0],
            "least_inverse": self._lows[1],
            "largest_inverse": np.maximum(self._highs[1], 0.0),
        }

    def _grow(self, size: int) -> None:
        """Pads every array to `size` places."""
        more = size - len(self._count)
        if not more:
            return
        starts = {"_origin": np.nan, "_lows": np.inf, "_highs": -np.inf}
        for name, values in vars(self).items():
            padding = np.full((*values.shape[:-1], more), starts.get(name, 0), values.dtype)
            setattr(self, name, np.concatenate([values, padding], axis=-1))

    def _origins(self, cells: "Cells", places: Ints) -> Floats:
        """Each cell's origin. A place takes its origin and its keys from its first cell."""
        origins = self._origin.take(places)
        if not np.isnan(origins).any():
            return origins
        fresh = np.flatnonzero(np.isnan(origins))[::-1]
        self._origin[places[fresh]] = cells.plain.mean[fresh]
        for key, values in zip(_KEYS, self._keys, strict=True):
            values[places[fresh]] = getattr(cells, key)[fresh]
        return self._origin.take(places)


def _power_sums(
    moments: Moments, step: Floats, places: Ints, size: int, *, scatter: bool
) -> Floats:
    """(3, size): Σ weight · (reward − origin)^(0, 1, 2), where `step` is mean − origin."""
    first = times(step, moments.mass)
    sums = np.zeros((3, size))
    sums[0] = sum_by(places, moments.mass, size)
    sums[1] = sum_by(places, first, size)
    if scatter:
        second = first * step
        if not moments.of_single_values:
            second += moments.scatter
        sums[2] = sum_by(places, second, size)
    return sums
