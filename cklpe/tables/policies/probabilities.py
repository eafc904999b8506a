"""Deciding whether rows of numbers are probabilities."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.method.arrays import Floats, row_slices
from cklpe.notices import Notices

SINGLE_PRECISION = 1e-5  # how far from 1 a sum of float32 probabilities may be
_EXACT = 1e-12
_LARGEST_ROUNDING_GAP = 0.05
_CACHED_ENTRIES = 1 << 16

# Builds the error for (row, column or None, problem).
Blame = Callable[[int, int | None, str], InputError]


def check_size(name: str, **sizes: int) -> None:
    """Refuses a table of too many entries. The keywords name its dimensions in the message."""
    what = " × ".join(dimension for dimension, size in sizes.items() if size > 1)
    fix = "Leave out policies that are out of the question, merge rare arms, or group contexts."
    limits.refuse_past(limits.PROBABILITIES, math.prod(sizes.values()), f"{name}, {what}", fix)


def is_near_one(sums: np.ndarray, tolerance: float = 0.02) -> np.ndarray:
    """Whether each sum is roughly 1 or 100%. This only tells how a table is laid out."""
    return (np.abs(sums - 1) < tolerance) | (np.abs(sums / 100 - 1) < tolerance)


def is_exact(matrix: Floats) -> bool:
    """Whether every row is a distribution as it stands. False if anything is NaN or infinite."""
    ones = np.ones(matrix.shape[1])
    # In parts that are still in the processor's cache when they are summed.
    step = max(1, _CACHED_ENTRIES // matrix.shape[1])
    for start in range(0, len(matrix), step):
        part = matrix[start : start + step]
        if not part.min() >= 0:
            return False
        sums = part @ ones
        if not 1 - _EXACT <= sums.min() <= sums.max() <= 1 + _EXACT:
            return False
    return True


def _printed_decimals(parts: Callable[[], Iterable[Floats]]) -> int | None:
    """The fewest decimals that give every entry; None if that takes more than six."""

    def rounded_to(decimals: int) -> bool:
        scaled = (part * 10**decimals for part in parts())
        return all(np.abs(part - np.rint(part)).max() < 1e-7 * 10**decimals for part in scaled)

    return next((decimals for decimals in range(7) if rounded_to(decimals)), None)


def _mantissas(values: Floats) -> Floats:
    return values / 10 ** np.floor(np.log10(np.where(values > 0, values, 1.0)))


def beyond_rounding(matrix: Floats, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The rows whose sum is further from 1 than float32 or three printed decimals explain."""

    def parts() -> Iterator[Floats]:
        return (matrix[part][:, columns] for part in row_slices(*matrix.shape))

    gaps = np.concatenate([part.sum(axis=1) for part in parts()]) - 1
    if np.abs(gaps).max() <= SINGLE_PRECISION:
        return np.zeros(len(matrix), dtype=bool)
    decimals = _printed_decimals(parts)
    if decimals is None:
        # Three significant digits, as in 1.23e-04, are off by up to half a percent each.
        short = _printed_decimals(lambda: map(_mantissas, parts()))
        return np.abs(gaps) > max(SINGLE_PRECISION, 0.5 * 10.0 ** -max(short or 6, 2))
    if decimals < 3:  # so few are typed rather than rounded, and a gap of 0.01 is a typo
        return np.abs(gaps) > 0.0015
    # A printed 0 may have been rounded down, but never up.
    positive = np.concatenate([np.count_nonzero(part, axis=1) for part in parts()])
    entries = np.where(gaps > 0, positive, len(matrix[0, columns]))
    allowed = np.clip(entries * 0.5 * 10.0**-decimals, SINGLE_PRECISION, _LARGEST_ROUNDING_GAP)
    return np.abs(gaps) > allowed + 1e-9


def to_probabilities(
    matrix: Floats, name: str, blame: Blame, notices: Notices, *, overwrite: bool = False
) -> Floats:
    """`matrix` with rows that sum to 1. Any rescaling is noted; anything else is an error."""
    if is_exact(matrix):
        return matrix
    least = matrix.min()
    if not np.isfinite([least, matrix.max()]).all():
        row, arm = divmod(int(np.isfinite(matrix).argmin()), matrix.shape[1])
        raise blame(row, arm, f"{matrix[row, arm]} is not a probability. Fill in its value.")
    if least < 0:
        row, arm = divmod(int((matrix < 0).argmax()), matrix.shape[1])
        raise blame(row, arm, f"{matrix[row, arm]:g} is negative. {_negative_cause(matrix)}")
    if abs(np.median(matrix.sum(axis=1)) - 100) < 100 * _LARGEST_ROUNDING_GAP:
        matrix = np.divide(matrix, 100, out=matrix if overwrite else None)
        overwrite = True
        notices.note(f"{name}: the rows sum to 100, so they were read as percentages.")
    sums = matrix.sum(axis=1)
    faulty = beyond_rounding(matrix)
    if faulty.any():
        row = int(faulty.argmax())
        if sums[row] == 0:
            raise blame(row, None, "every probability is 0. Fill them in, or remove the policy.")
        fix = (
            "Values above 1 suggest logits or weights; apply a softmax or divide by the sum."
            if matrix[row].max() > 1
            else "Check for a missing arm or a typo; if they are rounded, print more decimals."
        )
        raise blame(row, None, f"the probabilities sum to {sums[row]:.6g}, not 1. {fix}")
    gap = np.abs(sums - 1).max()
    if gap <= _EXACT:
        return matrix
    notices.note(
        f"{name}: rows sum to 1 only up to rounding (off by at most {gap:.2g}), "
        "so each was rescaled to sum to 1."
    )
    return np.divide(matrix, sums[:, None], out=matrix if overwrite else None)


def _negative_cause(matrix: Floats) -> str:
    if matrix.max() <= 0 and np.allclose(np.exp(matrix).sum(axis=1), 1, atol=0.05):
        return "These look like log-probabilities; take exp() of them first."
    if np.count_nonzero(matrix < 0) > max(1, matrix.size / 10):
        return "These look like logits; apply a softmax to each policy first."
    return "Probabilities lie between 0 and 1; if these are logits, apply a softmax first."
