"""Entropy, KL divergence and importance weights. Exact zeros are allowed throughout."""

from typing import NamedTuple

import numpy as np

from cklpe.method.arrays import Floats, row_slices


def log_or_zero(probabilities: Floats) -> Floats:
    return np.log(np.where(probabilities > 0, probabilities, 1.0))


def entropy(policies: Floats) -> Floats:
    """Entropy in nats along the last axis."""
    rows = policies.reshape(-1, policies.shape[-1])
    parts = [
        -np.einsum("ik,ik->i", rows[part], log_or_zero(rows[part]))
        for part in row_slices(*rows.shape)
    ]
    return np.concatenate(parts).reshape(policies.shape[:-1])


def kl_divergence(policies: Floats, behavior: Floats) -> Floats:
    """KL(policy ‖ behavior): (..., N, K) and (..., K) to (..., N). Infinite off the support."""
    cross_entropy = -(policies @ log_or_zero(behavior)[..., None])[..., 0]
    uncovered = (policies @ (behavior == 0)[..., None].astype(float))[..., 0] > 0
    return np.where(uncovered, np.inf, np.maximum(cross_entropy - entropy(policies), 0.0))


def barycenter_radius(policies: Floats) -> Floats:
    """The paper's η: the largest KL divergence from a policy to the policies' mean."""
    return kl_divergence(policies, policies.mean(axis=-2)).max(axis=-1)


def largest_weight(policies: Floats, behavior: Floats) -> Floats:
    """The paper's σ: max of policy / behavior over policies and arms, where 0/0 is 0."""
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
