"""Choosing the bounds that suit what is known of the rewards, and how the data are looked at."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.inference.finite_sample import FiniteSample
from cklpe.method.inference.groups import Diagnostics
from cklpe.method.inference.large_sample import Errors, LargeSample, anytime_quantile
from cklpe.method.inference.ranking import Bounds

_LARGEST_SURPRISE = 100  # in ε: what a sample may bring after a run of equal rewards


@dataclass(frozen=True)
class Looking:
    anytime: bool = False  # whether statements must hold however often one looks
    epsilon: float | None = None
    reward_range: tuple[float, float] | None = None


def large_sample_bounds(
    parts: Sequence[Errors],
    diagnostics: Diagnostics,
    looking: Looking,
    samples: float,
    *,
    adaptive: bool,
) -> Bounds:
    """An `adaptive` design has looked at the data itself, so it gets anytime bounds too."""
    ends = {end for part in parts for end in (part.lowest, part.highest)}
    if len(ends) > 1 or not looking.epsilon:
        return LargeSample(
            parts, diagnostics, looked_at=samples if looking.anytime or adaptive else None
        )
    # Every reward is the same. Another outcome is rare by now, and is taken to be a click or small.
    (reward,) = ends
    size = max(_LARGEST_SURPRISE * looking.epsilon, reward in (-1, 0, 1))

    def intervals(tail: float) -> tuple[Floats, Floats]:
        chance = (
            anytime_quantile(tail, samples) ** 2
            / 2
            / np.maximum(diagnostics.effective_samples, 1.0)
        )
        margins = size * np.minimum(chance + diagnostics.unseen_mass, 1.0)
        return reward - margins, reward + margins

    return FiniteSample(len(diagnostics.unseen_mass), intervals)
