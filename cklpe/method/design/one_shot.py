"""One-shot designs: each maps a cluster's policies (..., N, K) to a behavior policy (..., K)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cklpe.method.arrays import Floats, ratio, row_slices
from cklpe.method.theory.divergence import barycenter_radius

Design = Callable[[Floats], Floats]

_LEAST_SCENARIOS = 1000  # which give an arm that often matters its share to within a few percent
# So that chance does not starve one of many like arms: the least of 1,000 gets 0.57 of an even
# share, against 0.18 with 1 (benchmarks/constants.py).
_SCENARIOS_PER_WINNER = 4
# Of `rivals` and `disagreement`. It keeps every policy covered, with weights at most ten times
# the least possible.
_MINIMAX_SHARE = 0.1


def _normalised(mass: Floats) -> Floats:
    """(..., K): mass / Σ mass."""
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
        """Σ share · mass / Σ mass, normalised, from each part's (..., K) mass."""
        if len(masses) == 1:
            return _normalised(masses[0])
        pairs = zip(self.parts, masses, strict=True)
        parts = [share * ratio(mass, mass.sum(-1, keepdims=True)) for (share, _), mass in pairs]
        return _normalised(sum(parts[1:], parts[0]))


def _total(policies: Floats) -> Floats:
    """(..., K): Σ_i π_i."""
    return policies.sum(axis=-2)


def peak(policies: Floats) -> Floats:
    """(..., K): the most that any policy puts on each arm."""
    return policies.max(axis=-2)


def _root_sum_of_squares(policies: Floats) -> Floats:
    """(..., K): √Σ_i π_i²."""
    # Squares below 1e-308 vanish, which would leave such an arm uncovered.
    return np.maximum(np.sqrt(np.einsum("...ik,...ik->...k", policies, policies)), peak(policies))


def _squared_sum_of_roots(policies: Floats) -> Floats:
    """(..., K): (Σ_i √π_i)²."""
    return np.sqrt(policies).sum(axis=-2) ** 2


def _deviation(policies: Floats) -> Floats:
    """(..., K): the standard deviation of π_i over the policies."""
    return (policies - policies[..., :1, :]).std(axis=-2)  # exactly 0 where all agree


def _played(policies: Floats) -> Floats:
    """(..., K): 1 where some policy has mass."""
    return np.sign(peak(policies))


# The mean policy, which minimises the mean of KL(policy ‖ behavior).
barycenter = Mixture(((1.0, _total),))
# Minimises the mean χ² divergence, and so the mean squared weight.
chi2 = Mixture(((1.0, _root_sum_of_squares),))
# Minimises the mean squared Hellinger distance.
hellinger = Mixture(((1.0, _squared_sum_of_roots),))
# Minimises the largest importance weight.
minimax = Mixture(((1.0, peak),))
# Minimises the mean variance of the differences between policies, under `dr`.
disagreement = Mixture(((1 - _MINIMAX_SHARE, _deviation), (_MINIMAX_SHARE, peak)))
# Opens the loop. At two samples for each arm that is played, its second half gives each arm one.
opening = Mixture(((0.5, peak), (0.5, _played)))


def need(leader: int, weights: Floats) -> Design:
    """The mass √Σ_i weight_i · (π_i − π_leader)², for (N,) `weights`.

    Samples in that proportion minimise the weighted sum of the variances of those differences.
    """
    return lambda policies: np.sqrt(weights @ (policies - policies[..., [leader], :]) ** 2)


def aimed(leader: int, weights: Floats) -> Mixture:
    """`need`, for batches that each keep their own propensities, and so must cover every policy."""
    # A rival that is ruled out too early can still come back through `disagreement`.
    return Mixture(((0.85, need(leader, weights)), (0.1, _deviation), (0.05, peak)))


def steered(leader: int, weights: Floats, arm_factors: Floats, exploration: float) -> Mixture:
    """`need` times (K,) `arm_factors`, with a share of `minimax`, for batches that are pooled."""

    def mass(policies: Floats) -> Floats:
        return steerable(need(leader, weights)(policies), peak(policies)) * arm_factors

    return Mixture(((1 - exploration, mass), (exploration, peak)))


def steerable(needed: Floats, peaks: Floats) -> Floats:
    """`needed`, but above 0 on every arm that is played, so that a factor can raise it."""
    return needed + 1e-6 * peaks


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
    """1 / K on every arm, whatever the policies."""
    return _normalised(np.ones_like(policies[..., 0, :]))


def rivals(policies: Floats) -> Floats:
    """Aimed at what would separate the winner from its rivals, over random arm means.

    With i.i.d. normal means, ∝ √Σ(π_winner - π_rival)² minimises the mean variance of those
    differences. The rivals are those 1, 2, 4, ... places behind, weighted by one over that.
    """
    behaviors = minimax(policies)
    for cluster in np.ndindex(policies.shape[:-2]):
        squares = _squared_differences_to_winners(policies[cluster])
        if squares.any():  # a lone policy, or copies of one, have no rival
            target = _normalised(np.sqrt(squares))
            behaviors[cluster] = (1 - _MINIMAX_SHARE) * target + _MINIMAX_SHARE * behaviors[cluster]
    return behaviors


def _squared_differences_to_winners(policies: Floats) -> Floats:
    """(K,): Σ (π_winner − π_rival)² / places behind, over draws of the arm means, for (N, K)."""
    count, arms = policies.shape
    squares = np.zeros(arms)
    if count == 1:
        return squares
    # A fixed seed, and draws dealt by each arm's mass, make this a function of the policies alone.
    rng = np.random.default_rng(0)
    deal = policies.sum(axis=0).argsort().argsort()
    scenarios = max(_LEAST_SCENARIOS, _SCENARIOS_PER_WINNER * min(count, arms))
    for part in row_slices(scenarios, max(count, arms)):
        means = rng.standard_normal((part.stop - part.start, arms))[:, deal]
        order = np.argsort(-means @ policies.T, axis=1)
        winners = policies[order[:, 0]]
        for behind in 2 ** np.arange((count - 1).bit_length()):
            squares += ((winners - policies[order[:, behind]]) ** 2).sum(axis=0) / behind
    return squares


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

# A design as plain values that a plan can store: its name under "design", and its options.
Recipe = dict[str, Any]


def from_recipe(recipe: Recipe) -> Design:
    """The design that a stored `recipe` names. An adaptive one's options are its aim."""
    options: dict[str, Any] = {
        key: np.array(value) if isinstance(value, list) else value for key, value in recipe.items()
    }
    name = options.pop("design")
    if name == "adaptive":
        return steered(**options) if "arm_factors" in options else aimed(**options)
    design = opening if name == "opening" else DESIGNS[name]
    return partial(design, **options) if options else design
