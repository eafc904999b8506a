"""Entropy, KL divergence and importance weights. Exact zeros are allowed throughout."""

from typing import NamedTuple

import numpy as np

from cklpe.method.arrays import Floats, row_slices


def log_or_zero(probabilities: Floats) -> Floats:
    """log p, or 0 where p is 0, so that p·log p is 0 there."""
    return np.log(np.where(probabilities > 0, probabilities, 1.0))


def entropy(policies: Floats) -> Floats:
    """H = -Σ p·log p in nats: (..., K) to (...)."""
    rows = policies.reshape(-1, policies.shape[-1])
    parts = [
        -np.einsum("ik,ik->i", rows[part], log_or_zero(rows[part]))
        for part in row_slices(*rows.shape)
    ]
    return np.concatenate(parts).reshape(policies.shape[:-1])


def kl_divergence(policies: Floats, behavior: Floats) -> Floats:
    """KL(π ‖ b) = Σ π·log(π / b): (..., N, K) policies and a (..., K) behavior to (..., N).

    It is infinite for a policy that plays an arm which the behavior does not.
    """
    cross_entropy = -(policies @ log_or_zero(behavior)[..., None])[..., 0]
    uncovered = (policies @ (behavior == 0)[..., None].astype(float))[..., 0] > 0
    return np.where(uncovered, np.inf, np.maximum(cross_entropy - entropy(policies), 0.0))


def barycenter_radius(policies: Floats) -> Floats:
    """The paper's η = max_i KL(π_i ‖ the policies' mean): (..., N, K) to (...)."""
    return kl_divergence(policies, policies.mean(axis=-2)).max(axis=-1)


def largest_weight(policies: Floats, behavior: Floats) -> Floats:
    """The paper's σ = max π_i(a) / b(a), where 0 / 0 is 0: (..., N, K) and (..., K) to (...)."""
    peak = policies.max(axis=-2)
    with np.errstate(divide="ignore"):
        return (peak / np.where(peak > 0, behavior, 1.0)).max(axis=-1)


class KlDecomposition(NamedTuple):
    """The two terms whose sum is the mean of KL(policy ‖ behavior)."""

    spread: Floats  # H(barycenter) - mean H(policy); no behavior policy can change it
    excess: Floats  # KL(barycenter ‖ behavior); zero for the barycenter alone


def kl_decomposition(policies: Floats, behavior: Floats) -> KlDecomposition:
    """The paper's barycenter lemma, for (..., N, K) policies and a (..., K) behavior policy."""
    center = policies.mean(axis=-2)
    return KlDecomposition(
        spread=np.maximum(entropy(center) - entropy(policies).mean(axis=-1), 0.0),
        excess=kl_divergence(center[..., None, :], behavior)[..., 0],
    )
