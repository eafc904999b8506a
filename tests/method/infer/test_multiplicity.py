import numpy as np
import pytest

from cklpe.method.infer.multiplicity import effective_comparisons

# 1 / S lies in (0, 1], so a mean of 1,024 draws has a standard error below 1/64. Where S is
# nearly always the same, as here, it is below 0.004.
TOLERANCE = 0.015


def test_independent_comparisons_get_sidaks_level():
    level = 1 - 0.95 ** (1 / 4)
    assert effective_comparisons(np.eye(4), 0.05) == pytest.approx(0.05 / level, rel=TOLERANCE)


def test_copies_count_once():
    assert effective_comparisons(np.ones((5, 5)), 0.05) == pytest.approx(1, rel=TOLERANCE)
    two_triples = np.kron(np.eye(2), np.ones((3, 3)))
    assert effective_comparisons(two_triples, 0.001) == pytest.approx(2, rel=TOLERANCE)


def test_opposite_errors_never_exceed_together():
    assert effective_comparisons(np.array([[1.0, -1], [-1, 1]]), 0.05) == 2


def test_scales_and_errors_without_variance_do_not_count():
    plain = effective_comparisons(np.eye(2), 0.05)
    assert effective_comparisons(np.diag([100.0, 0, 0.01]), 0.05) == pytest.approx(plain)
    assert effective_comparisons(np.zeros((3, 3)), 0.05) == 1


def test_a_matrix_that_is_no_covariance_gets_bonferronis_count():
    assert effective_comparisons(np.array([[1.0, 2], [2, 1]]), 0.05) == 2
