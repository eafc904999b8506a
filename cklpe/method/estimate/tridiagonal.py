"""Many ridge regressions at once, each with its penalty chosen from a grid.

Choosing needs no eigenvectors. A Gram matrix is brought to tridiagonal form, in a fifth of the
time, and a recurrence then gives the fit and its degrees of freedom at every penalty.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.linalg.lapack import dormqr, dsytrd

from cklpe.method.arrays import Floats

_BLOCK = 32  # columns that dsytrd gets the room to reduce at once; SciPy's default room is for one


class System:
    """(ZᵀZ + λI)·β = Zᵀy, rotated to (T + λI)·x = b·e₁ with a tridiagonal T of size M.

    With fewer rows than features it is the smaller, *dual* system (ZZᵀ + λI)·α = y, and β = Zᵀα.

    Attributes:
        diagonal: (M,) of T.
        beside: (M,): b, and then the entries beside the diagonal.
    """

    def __init__(
        self, gram: Floats, right_side: Floats, transposed: Callable[[Floats], Floats] | None
    ) -> None:
        """ZᵀZ, Zᵀy and None; or for the dual system ZZᵀ, y and the function from α to Zᵀα.

        Only the upper triangle of `gram` is read.
        """
        self.dual = transposed is not None
        self._transposed = transposed
        size = len(gram) + 1
        # With the right-hand side as the matrix's first column, the first reflection makes it b·e₁.
        bordered = np.zeros((size, size), order="F")
        bordered[1:, 0] = right_side
        bordered[1:, 1:] = gram.T
        reflections, diagonal, self.beside, self._factors, _ = dsytrd(
            bordered, lower=True, lwork=_BLOCK * size, overwrite_a=True
        )
        self._reflections = reflections[1:, :-1]
        self.diagonal = diagonal[1:]

    def slopes(self, solution: Floats) -> Floats:
        """(D,) β, from x and any padding after it."""
        column = solution[: len(self.diagonal), None]
        rotated = dormqr("L", "N", self._reflections, self._factors, column, 1)[0][:, 0]
        return rotated if self._transposed is None else self._transposed(rotated)


class Regression(System):
    """The `System` of (G, D) `points` Z and (G,) `targets` y, for G ≥ 1."""

    def __init__(self, points: Floats, targets: Floats) -> None:
        if len(points) < points.shape[1]:
            kept = points.copy()  # a view could keep much more alive
            super().__init__(points @ points.T, targets, partial(np.matmul, kept.T))
        else:
            super().__init__(points.T @ points, targets @ points, None)


def best_slopes(
    models: Sequence[Sequence[System]], penalties: Floats, squares: Floats, samples: Floats
) -> list[Floats]:
    """For each of B `models`, the (P, D) slopes of its P ≥ 1 regressions.

    They share the one of `penalties` with the least RSS / (1 - df / n)², given the model's (B,)
    RSS without slopes, `squares`, and its (B,) n, `samples`. An infinite penalty is always tried.
    """
    regressions = [regression for model in models for regression in model]
    lengths = np.array([len(model) for model in models])
    starts = np.cumsum(lengths) - lengths
    size = max(len(regression.diagonal) for regression in regressions)
    # Padding with zeros adds eigenvalues of 0, which change nothing.
    diagonal, beside = np.zeros((2, size + 1, len(regressions)))
    for place, regression in enumerate(regressions):
        diagonal[: len(regression.diagonal), place] = regression.diagonal
        beside[: len(regression.beside), place] = regression.beside
    penalty = penalties[np.isfinite(penalties), None]
    pivots, first_derivative, freedom = _eliminate(diagonal, beside, penalty)

    # With the first pivot q, x₁ = b / q and |x|² = x₁² · dq/dλ.
    first = beside[0] / pivots[0]
    norm = first**2 * first_derivative
    dual = np.array([regression.dual for regression in regressions])
    explained = np.where(
        dual, beside[0] ** 2 - penalty**2 * norm, beside[0] * first + penalty * norm
    )
    spare_share = 1 - np.add.reduceat(freedom, starts, axis=1) / samples
    errors = squares - np.add.reduceat(explained, starts, axis=1)
    errors /= np.maximum(spare_share, 1e-9) ** 2  # rounding must not make it 0

    chosen = pivots[:, errors.argmin(axis=0).repeat(lengths), np.arange(len(regressions))]
    solutions = -np.cumprod(-beside[:-1] / chosen, axis=0)
    solutions *= (errors.min(axis=0) <= squares).repeat(lengths)
    slopes = [each.slopes(x) for each, x in zip(regressions, solutions.T, strict=True)]
    return np.split(np.array(slopes), starts[1:])


def _eliminate(diagonal: Floats, beside: Floats, penalty: Floats) -> tuple[Floats, Floats, Floats]:
    """Gaussian elimination of T + λI from its last row up, for (L, 1) λ and (M + 1, P) entries.

    Returns the (M, L, P) pivots q, and as (L, P) the first one's dq/dλ and the degrees of freedom.
    The pivots multiply to the determinant, so that df = M - λ·tr (T + λI)⁻¹ = Σ (1 - λ·q′ / q).
    """
    pivots = diagonal[:, None] + penalty
    derivative = np.ones(pivots.shape[1:])
    freedom = np.zeros(pivots.shape[1:])
    for row in reversed(range(len(pivots) - 1)):
        multiplier = beside[row + 1] / pivots[row + 1]
        pivots[row] -= multiplier * beside[row + 1]
        derivative = 1 + multiplier**2 * derivative
        freedom += 1 - penalty * derivative / pivots[row]
    return pivots[:-1], derivative, freedom
