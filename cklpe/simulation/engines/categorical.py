"""Single draws from many categorical distributions at once."""

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints


class Categorical:
    """Inverse-CDF sampling from the rows of a (B, K) table of probabilities."""

    def __init__(self, probabilities: Floats) -> None:
        rows, columns = probabilities.shape
        cumulative = np.cumsum(probabilities, axis=1)
        self._width = 1 << (columns - 1).bit_length()  # a power of 2, for the bisection
        padded = np.ones((rows, self._width))
        padded[:, :columns] = cumulative / cumulative[:, -1:]
        self._cumulative = padded.ravel()

    def draw(self, rng: Generator, rows: Ints) -> Ints:
        """One category from each of `rows`, in the same shape."""
        uniforms = rng.random(rows.shape)
        places = rows * self._width
        # Bisecting all draws in step has no branches to mispredict, unlike searchsorted.
        step = self._width // 2
        while step:
            places += (self._cumulative[step - 1 :].take(places) <= uniforms) * step
            step //= 2
        return places & (self._width - 1)
