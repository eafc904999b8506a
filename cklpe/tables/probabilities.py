"""Deciding whether rows of numbers are probabilities."""

from collections.abc import Callable

import numpy as np

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.method.arrays import Floats, row_slices
from cklpe.notices import Notices

_EXACT = 1e-12
_CACHED_ENTRIES = 1 << 16
_SINGLE_PRECISION = 1e-5
_LARGEST_ROUNDING_GAP = 0.05

# Builds the error for (policy, arm or None, problem).
Blame = Callable[[int, int | None, str], InputError]


def check_size(name: str, policies: int, arms: int) -> None:
    fix = "Leave out policies that are out of the question, or merge rare arms."
    limits.refuse_past(limits.PROBABILITIES, policies * arms, f"{name}, policies × arms", fix)


def check_size_by_context(name: str, policies: int, contexts: int, arms: int | None = None) -> None:
    """`arms` is None for policies that pick one."""
    what = f"{name}, policies × contexts{'' if arms is None else ' × arms'}"
    fix = "Leave out policies that are out of the question, or group contexts into segments."
    limits.refuse_past(limits.PROBABILITIES, policies * contexts * (arms or 1), what, fix)


def is_exact(matrix: Floats) -> bool:
    """Whether every row is a distribution as it stands. False if anything is NaN or infinite."""
    ones, step = np.ones(matrix.shape[1]), max(1, _CACHED_ENTRIES // matrix.shape[1])
    for start in range(0, len(matrix), step):  # so that the second look finds them in the cache
        part = matrix[start : start + step]
        if not part.min() >= 0:
            return False
        sums = part @ ones
        if not 1 - _EXACT <= sums.min() <= sums.max() <= 1 + _EXACT:
            return False
    return True


def _printed_decimals(matrix: Floats) -> int | None:
    def rounded_to(decimals: int) -> bool:
        parts = (matrix[part] * 10**decimals for part in row_slices(*matrix.shape))
        return all(np.abs(scaled - np.rint(scaled)).max() < 1e-7 * 10**decimals for scaled in parts)

    return next((decimals for decimals in range(7) if rounded_to(decimals)), None)


def beyond_rounding(matrix: Floats) -> np.ndarray:
    """The rows whose sum is further from 1 than float32 or three printed decimals explain."""
    gaps = matrix.sum(axis=1) - 1
    if np.abs(gaps).max() <= _SINGLE_PRECISION:
        return np.zeros(len(matrix), dtype=bool)
    decimals = _printed_decimals(matrix)
    if decimals is None:
        # Three significant digits, as in 1.23e-04, are off by up to half a percent each.
        mantissas = matrix / 10 ** np.floor(np.log10(np.where(matrix > 0, matrix, 1.0)))
        short = _printed_decimals(mantissas)
        return np.abs(gaps) > max(_SINGLE_PRECISION, 0.5 * 10.0 ** -max(short or 6, 2))
    if decimals < 3:
        return np.abs(gaps) > 0.0015
    # A printed 0 may have been rounded down, but never up.
    entries = np.where(gaps > 0, np.count_nonzero(matrix, axis=1), matrix.shape[1])
    allowed = np.clip(entries * 0.5 * 10.0**-decimals, _SINGLE_PRECISION, _LARGEST_ROUNDING_GAP)
    return np.abs(gaps) > allowed + 1e-9


def to_probabilities(matrix: Floats, name: str, blame: Blame, notices: Notices) -> Floats:
    """`matrix` with rows that sum to 1. Any rescaling is noted; anything else is an error."""
    if is_exact(matrix):
        return matrix
    if not np.isfinite(matrix).all():
        policy, arm = divmod(int(np.isfinite(matrix).argmin()), matrix.shape[1])
        raise blame(policy, arm, f"{matrix[policy, arm]} is not a probability. Fill in its value.")
    if matrix.min() < 0:
        policy, arm = divmod(int((matrix < 0).argmax()), matrix.shape[1])
        raise blame(policy, arm, f"{matrix[policy, arm]:g} is negative. {_negative_cause(matrix)}")
    if abs(np.median(matrix.sum(axis=1)) - 100) < 100 * _LARGEST_ROUNDING_GAP:
        matrix = matrix / 100
        notices.note(f"{name}: the rows sum to 100, so they were read as percentages.")
    sums = matrix.sum(axis=1)
    faulty = beyond_rounding(matrix)
    if faulty.any():
        policy = int(faulty.argmax())
        if sums[policy] == 0:
            raise blame(policy, None, "every probability is 0. Fill them in, or remove the policy.")
        fix = (
            "Values above 1 suggest logits or weights; apply a softmax or divide by the sum."
            if matrix[policy].max() > 1
            else "Check for a missing arm or a typo; if they are rounded, print more decimals."
        )
        raise blame(policy, None, f"the probabilities sum to {sums[policy]:.6g}, not 1. {fix}")
    gap = np.abs(sums - 1).max()
    if gap <= _EXACT:
        return matrix
    notices.note(
        f"{name}: rows sum to 1 only up to rounding (off by at most {gap:.2g}), "
        "so each was rescaled to sum to 1."
    )
    return matrix / sums[:, None]


def _negative_cause(matrix: Floats) -> str:
    if matrix.max() <= 0 and np.allclose(np.exp(matrix).sum(axis=1), 1, atol=0.05):
        return "These look like log-probabilities; take exp() of them first."
    if np.count_nonzero(matrix < 0) > max(1, matrix.size / 10):
        return "These look like logits; apply a softmax to each policy first."
    return "Probabilities lie between 0 and 1; if these are logits, apply a softmax first."
