"""A design of your own. docs/extending.md walks through it."""

import numpy as np

from cklpe.blocks import barycenter


def tempered(policies: np.ndarray, *, power: float) -> np.ndarray:
    """The barycenter, flattened so that rare arms are played more often."""
    mass = barycenter(policies) ** power
    return mass / mass.sum()
