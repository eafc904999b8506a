"""Batches that lead to a certified winner: how large, and on which arms."""

import math

import numpy as np

from cklpe.method.arrays import Floats, ratio
from cklpe.method.design.adaptive import beliefs
from cklpe.method.design.one_shot import minimax
from cklpe.method.inference.arm_errors import CONVINCING_RUN, monotonous_arms
from cklpe.method.inference.evidence import Evidence
from cklpe.method.inference.large_sample import LEAST_EFFECTIVE_SAMPLES
from cklpe.method.inference.stopping import Standing

_EXPLORATION = 0.03  # of `minimax` in every batch, which keeps importance weights bounded
FIRST_BATCH_IN_CONTEXTS = 200
_LEAST_BATCH = 10
_LEAST_GROWTH, _MOST_GROWTH = 0.08, 0.3
_STEPS = 40


def opening(policies: Floats) -> tuple[int, Floats]:
    """The first batch's size and behavior: `minimax`, and a sample for each arm that is played."""
    behavior = minimax(policies)
    played = behavior > 0
    size = max(2 * int(played.sum()), 2 * LEAST_EFFECTIVE_SAMPLES)
    return size, (behavior + played / played.sum()) / 2


def batch_size(samples: float, to_go: float) -> int:
    """Half of what seems to be left, as that is uncertain, within limits on the growth."""
    size = np.clip(to_go / 2, _LEAST_GROWTH * samples, _MOST_GROWTH * samples)
    return max(math.ceil(size), _LEAST_BATCH)


def missing_counts(policies: Floats, evidence: Evidence, standing: Standing) -> Floats:
    """The fewest further samples per arm that close every case, if the estimates stay put."""
    _, noise, counts, _ = beliefs(evidence.arm_data)
    squares = (policies - policies[standing.leader]) ** 2
    floors = np.maximum(counts, counts + _prerequisites(policies, evidence, standing))
    open_cases = np.flatnonzero((standing.shortfalls > 1) & squares.any(axis=1))
    if not len(open_cases):
        return floors - counts
    # A margin shrinks with the root of its variance Σ Δ²·noise / count.
    loads = squares[open_cases] * noise
    loads *= (standing.shortfalls[open_cases] ** 2 / (loads @ (1 / counts)))[:, None]
    return _cheapest_counts(loads, floors) - counts


def _cheapest_counts(loads: Floats, floors: Floats) -> Floats:
    """The least Σ counts, at or above `floors`, for which every row of loads @ (1 / counts) ≤ 1.

    At the optimum counts = max(floors, √(prices @ loads)). A row's price rises while it is above 1.
    """
    prices = np.sqrt(loads).sum(axis=1) ** 2 / len(loads)
    for _ in range(_STEPS):
        counts = np.maximum(floors, np.sqrt(prices @ loads))
        prices *= (loads @ (1 / counts)) ** 2
    return counts


def _prerequisites(policies: Floats, evidence: Evidence, standing: Standing) -> Floats:
    """Samples without which a case cannot close, however small its variance."""
    samples, leader = evidence.samples, policies[standing.leader]
    wanted = np.zeros(len(samples))
    thin = standing.effective_samples < LEAST_EFFECTIVE_SAMPLES
    if thin.any():  # counts in proportion to a policy are each worth a whole sample to it
        wanted = 1.2 * LEAST_EFFECTIVE_SAMPLES * policies[thin].max(axis=0)
    doubtful = np.flatnonzero((samples == 0) | monotonous_arms(evidence))
    if len(doubtful):
        width = evidence.highest.max() - evidence.lowest.min()
        stakes = 2 * width * np.abs(policies[:, doubtful] - leader[doubtful])
        blocking = (stakes * len(doubtful) >= standing.room[:, None] / 4) & (
            standing.shortfalls > 1
        )[:, None]
        arms = doubtful[(blocking & (stakes >= stakes.mean(axis=1, keepdims=True) / 2)).any(axis=0)]
        wanted[arms] = np.maximum(wanted[arms], np.clip(2 * samples[arms], 1, CONVINCING_RUN))
    return np.maximum(wanted - samples, 0.0)


def next_behavior_toward(policies: Floats, missing: Floats) -> Floats:
    fallback = minimax(policies)
    if not missing.any():
        return fallback
    return (1 - _EXPLORATION) * ratio(missing, missing.sum(keepdims=True)) + _EXPLORATION * fallback
