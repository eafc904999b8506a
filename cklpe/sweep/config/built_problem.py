"""A problem that the driver builds once, before any work starts: from files, or by a function."""

import hashlib
from dataclasses import dataclass

import numpy as np

from cklpe.simulation.problems import Problem


@dataclass(frozen=True)
class BuiltProblem:
    problem: Problem
    digest: str  # of the contents, so that an edited file never reuses results
    notes: list[str]


def digest_of(header: tuple, *arrays: np.ndarray | None) -> str:
    digest = hashlib.sha256(repr(header).encode())
    for array in arrays:
        if array is not None:
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
