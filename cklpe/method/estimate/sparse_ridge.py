"""The parts of `ArmRidge` for features that are mostly zeros, as the indicators of texts are."""

import numpy as np

from cklpe.method.arrays import Floats, Ints
from cklpe.method.estimate.lanczos import Spectrum, near_spectrum
from cklpe.method.estimate.matrices import Sparse


class SparsePart:
    """The regression of some `groups`, on standardised features that are never written out."""

    def __init__(
        self,
        features: Sparse,
        center: Floats,
        scale: Floats,
        rows: Ints,
        counts: Floats,
        groups: Ints | slice,
    ) -> None:
        self._groups = groups
        self._counts = counts[groups]
        self._entries = features.entries[rows[groups]]
        self._offset_of = features.offset_of[rows[groups]]
        self._offsets = features.offsets + center
        self._scale = scale

    def predict(self, slopes: Floats) -> Floats:
        """The prediction for each of this part's groups, from (D,) `slopes`."""
        scaled = slopes * self._scale
        return self._entries @ scaled - (self._offsets @ scaled)[self._offset_of]

    def spectrum(self, sums: Floats) -> Spectrum:
        """This part's spectrum, from the sums of the targets of all groups, its own among them."""
        return near_spectrum(
            lambda slopes: self._sum_of_rows(self._counts * self.predict(slopes)),
            self._sum_of_rows(sums[self._groups]),
        )

    def _sum_of_rows(self, factors: Floats) -> Floats:
        by_offset = np.bincount(self._offset_of, factors, len(self._offsets))
        return (self._entries.T @ factors - by_offset @ self._offsets) * self._scale
