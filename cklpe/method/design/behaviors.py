"""One-shot designs: each maps a cluster's policies (..., N, K) to a behavior policy (..., K)."""

from collections.abc import Callable

import numpy as np

from cklpe.method.arrays import Floats, row_slices
from cklpe.method.divergence import barycenter_radius

Design = Callable[[Floats], Floats]

_LEAST_SCENARIOS = 1000
_SCENARIOS_PER_WINNER = 4  # so that chance does not starve one of many like arms
# Of `rivals`. It keeps every policy covered, with weights at most ten times the least possible.
_MINIMAX_SHARE = 0.1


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


def rivals(policies: Floats) -> Floats:
    """Aimed at what would separate the winner from its rivals, over random arm means.

    With i.i.d. normal means, ∝ √Σ(π_winner - π_rival)² minimises the mean variance of those
    differences. The rivals are those 1, 2, 4, ... places behind, weighted by one over that.
    """
    behaviors = minimax(policies)
    for cluster in np.ndindex(policies.shape[:-2]):
        need = _squared_differences_to_winners(policies[cluster])
        if need.any():  # a lone policy, or copies of one, have no rival
            aimed = _normalised(np.sqrt(need))
            behaviors[cluster] = (1 - _MINIMAX_SHARE) * aimed + _MINIMAX_SHARE * behaviors[cluster]
    return behaviors


def _squared_differences_to_winners(policies: Floats) -> Floats:
    count, arms = policies.shape
    need = np.zeros(arms)
    if count == 1:
        return need
    # A fixed seed, and draws dealt by each arm's mass, make this a function of the policies alone.
    rng, deal = np.random.default_rng(0), policies.sum(axis=0).argsort().argsort()
    scenarios = max(_LEAST_SCENARIOS, _SCENARIOS_PER_WINNER * min(count, arms))
    for part in row_slices(scenarios, max(count, arms)):
        means = rng.standard_normal((part.stop - part.start, arms))[:, deal]
        order = np.argsort(-means @ policies.T, axis=1)
        winners = policies[order[:, 0]]
        for behind in 2 ** np.arange((count - 1).bit_length()):
            need += ((winners - policies[order[:, behind]]) ** 2).sum(axis=0) / behind
    return need


DESIGNS: dict[str, Callable[..., Floats]] = {
    design.__name__: design
    for design in (barycenter, safe, chi2, hellinger, uniform, minimax, rivals)
}
