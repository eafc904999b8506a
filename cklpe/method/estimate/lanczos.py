"""Ridge regressions with too many features to factorise, from products with the matrix alone.

Lanczos steps from Zᵀy span the slopes at every penalty. Steps from a random vector give the degrees
of freedom, as in the Monte Carlo cross-validation of Girard (1989) and Golub and von Matt (1997).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cklpe.method.arrays import Floats

# A limit on time. Fewer steps than convergence takes act as a further penalty.
STEPS = 40
_EXHAUSTED = 1e-10  # a new direction this much shorter than the product is only rounding


class Spectrum(NamedTuple):
    """What a ridge regression needs of ZᵀZ and Zᵀy, exactly or nearly."""

    eigenvalues: Floats  # (M,)
    axes: Floats  # (D, M)
    projected: Floats  # (M,): Zᵀy on those axes
    # The degrees of freedom at a penalty λ are Σ weight · node / (node + λ).
    nodes: Floats
    weights: Floats


def exact_spectrum(gram: Floats, right_side: Floats) -> Spectrum:
    eigenvalues, axes = np.linalg.eigh(gram)
    eigenvalues = np.maximum(eigenvalues, 0.0)
    return Spectrum(eigenvalues, axes, right_side @ axes, eigenvalues, np.ones(len(gram)))


def near_spectrum(gram_times: Callable[[Floats], Floats], right_side: Floats) -> Spectrum:
    """`gram_times` gives ZᵀZ · v."""
    eigenvalues, axes = _ritz_pairs(gram_times, right_side)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(right_side))
    nodes, directions = _ritz_pairs(gram_times, signs)
    return Spectrum(eigenvalues, axes, right_side @ axes, nodes, (signs @ directions) ** 2)


def _ritz_pairs(gram_times: Callable[[Floats], Floats], start: Floats) -> tuple[Floats, Floats]:
    """The (M,) eigenvalues and (D, M) axes of ZᵀZ within the Krylov space of `start`."""
    basis = np.zeros((STEPS, len(start)))
    products = np.zeros(basis.shape)
    direction = start
    for step in range(STEPS):
        before = np.linalg.norm(direction)
        for _ in range(2):  # once is not enough to stay orthogonal
            direction = direction - (basis[:step] @ direction) @ basis[:step]
        length = np.linalg.norm(direction)
        if length <= _EXHAUSTED * before:
            basis = basis[:step]
            break
        basis[step] = direction / length
        direction = products[step] = gram_times(basis[step])
    eigenvalues, rotation = np.linalg.eigh(basis @ products[: len(basis)].T)
    return np.maximum(eigenvalues, 0.0), basis.T @ rotation
