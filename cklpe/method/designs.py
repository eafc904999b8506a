"""One-shot designs: each maps a cluster's policies (..., N, K) to a behavior policy (..., K)."""

from collections.abc import Callable

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.divergence import barycenter_radius

Design = Callable[[Floats], Floats]


def _normalised(mass: Floats) -> Floats:
    return mass / mass.sum(axis=-1, keepdims=True)


def barycenter(policies: Floats) -> Floats:
    """The mean policy, which minimises the mean of KL(policy ‖ behavior)."""
    return _normalised(policies.sum(axis=-2))


def safe_share(
    eta: Floats, *, uniform_share: float | None = None, fallback_share: float = 0.5
) -> Floats:
    """The safe policy's λ: `uniform_share` if given, else √η where η < 1, else the fallback."""
    if uniform_share is not None:
        return np.full_like(eta, uniform_share)
    return np.where(eta < 1, np.sqrt(eta), fallback_share)


def safe(
    policies: Floats, *, uniform_share: float | None = None, fallback_share: float = 0.5
) -> Floats:
    """The barycenter, mixed with a share λ of the uniform policy."""
    share = safe_share(
        barycenter_radius(policies), uniform_share=uniform_share, fallback_share=fallback_share
    )[..., None]
    return (1 - share) * barycenter(policies) + share * uniform(policies)


def chi2(policies: Floats) -> Floats:
    """∝ √Σπ², which minimises the mean χ² divergence and so the mean squared weight."""
    root_sum = np.sqrt(np.einsum("...ik,...ik->...k", policies, policies))
    # Squares below 1e-308 vanish, which would leave such an arm uncovered.
    return _normalised(np.maximum(root_sum, policies.max(axis=-2)))


def hellinger(policies: Floats) -> Floats:
    """∝ (Σ√π)², which minimises the mean squared Hellinger distance."""
    return _normalised(np.sqrt(policies).sum(axis=-2) ** 2)


def uniform(policies: Floats) -> Floats:
    """Every arm alike, whatever the policies."""
    return _normalised(np.ones_like(policies[..., 0, :]))


def minimax(policies: Floats) -> Floats:
    """∝ max π, which minimises the largest importance weight."""
    return _normalised(policies.max(axis=-2))


DESIGNS: dict[str, Callable[..., Floats]] = {
    design.__name__: design for design in (barycenter, safe, chi2, hellinger, uniform, minimax)
}
