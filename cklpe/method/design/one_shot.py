"""One-shot designs: each maps a cluster's policies (..., N, K) to a behavior policy (..., K)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats, ratio, row_slices
from cklpe.method.theory.divergence import barycenter_radius

Design = Callable[[Floats], Floats]

_LEAST_SCENARIOS = 1000
_SCENARIOS_PER_WINNER = 4  # so that chance does not starve one of many like arms
# Of `rivals` and `disagreement`. It keeps every policy covered, with weights at most ten times
# the least possible.
_MINIMAX_SHARE = 0.1


def _normalised(mass: Floats) -> Floats:
    return mass / mass.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Mixture:
    """A design that mixes distributions, each in proportion to a mass that it finds arm by arm.

    Masses can be found for a few contexts at a time and normalised over all of them afterwards. A
    mass that is 0 on every arm leaves its share to the others.
    """

    parts: tuple[tuple[float, Design], ...]  # share, mass

    def __call__(self, policies: Floats) -> Floats:
        return self.mix([mass(policies) for _, mass in self.parts])

    def mix(self, masses: list[Floats]) -> Floats:
        if len(masses) == 1:
            return _normalised(masses[0])
        pairs = zip(self.parts, masses, strict=True)
        parts = [share * ratio(mass, mass.sum(-1, keepdims=True)) for (share, _), mass in pairs]
        return _normalised(sum(parts[1:], parts[0]))


def _total(policies: Floats) -> Floats:
    return policies.sum(axis=-2)


def _peak(policies: Floats) -> Floats:
    return policies.max(axis=-2)


def _root_sum_of_squares(policies: Floats) -> Floats:
    # Squares below 1e-308 vanish, which would leave such an arm uncovered.
    return np.maximum(np.sqrt(np.einsum("...ik,...ik->...k", policies, policies)), _peak(policies))


def _squared_sum_of_roots(policies: Floats) -> Floats:
    return np.sqrt(policies).sum(axis=-2) ** 2


def _deviation(policies: Floats) -> Floats:
    return (policies - policies[..., :1, :]).std(axis=-2)  # exactly 0 where all agree


# The mean policy, which minimises the mean of KL(policy ‖ behavior).
barycenter = Mixture(((1.0, _total),))
# Minimises the mean χ² divergence, and so the mean squared weight.
chi2 = Mixture(((1.0, _root_sum_of_squares),))
# Minimises the mean squared Hellinger distance.
hellinger = Mixture(((1.0, _squared_sum_of_roots),))
# Minimises the largest importance weight.
minimax = Mixture(((1.0, _peak),))
# Minimises the mean variance of the differences between policies, under `dr`.
disagreement = Mixture(((1 - _MINIMAX_SHARE, _deviation), (_MINIMAX_SHARE, _peak)))


def aimed(leader: int, weights: Floats) -> Mixture:
    """Minimises the sum of the variances of the differences to `leader`, with (N,) `weights`."""

    def need(policies: Floats) -> Floats:
        return np.sqrt(weights @ (policies - policies[..., [leader], :]) ** 2)

    # A rival that is ruled out too early can still come back through `disagreement`.
    return Mixture(((0.85, need), (0.1, _deviation), (0.05, _peak)))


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


def uniform(policies: Floats) -> Floats:
    """Every arm alike, whatever the policies."""
    return _normalised(np.ones_like(policies[..., 0, :]))


def rivals(policies: Floats) -> Floats:
    """Aimed at what would separate the winner from its rivals, over random arm means.

    With i.i.d. normal means, ∝ √Σ(π_winner - π_rival)² minimises the mean variance of those
    differences. The rivals are those 1, 2, 4, ... places behind, weighted by one over that.
    """
    behaviors = minimax(policies)
    for cluster in np.ndindex(policies.shape[:-2]):
        need = _squared_differences_to_winners(policies[cluster])
        if need.any():  # a lone policy, or copies of one, have no rival
            target = _normalised(np.sqrt(need))
            behaviors[cluster] = (1 - _MINIMAX_SHARE) * target + _MINIMAX_SHARE * behaviors[cluster]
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
    "barycenter": barycenter,
    "safe": safe,
    "chi2": chi2,
    "hellinger": hellinger,
    "uniform": uniform,
    "minimax": minimax,
    "rivals": rivals,
    "disagreement": disagreement,
}
