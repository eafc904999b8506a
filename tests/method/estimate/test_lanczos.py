import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.estimate.lanczos import exact_spectrum, near_spectrum


@given(st.integers(0, 2**32 - 1), st.integers(1, 12), st.integers(1, 12), st.booleans())
def test_few_features_get_their_exact_slopes(seed, rows, width, has_targets):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(rows, width))
    gram = points.T @ points
    right_side = has_targets * rng.normal(size=rows) @ points
    found = near_spectrum(gram.dot, right_side)
    slopes = found.axes @ (found.projected / (found.eigenvalues + 1))
    assert slopes == pytest.approx(np.linalg.solve(gram + np.eye(width), right_side), abs=1e-7)


@pytest.mark.parametrize("penalty", [10, 1000])
def test_the_degrees_of_freedom_are_near(rng, penalty):
    points = rng.normal(size=(300, 400))
    gram = points.T @ points

    def freedom(spectrum):
        return spectrum.weights @ (spectrum.nodes / (spectrum.nodes + penalty))

    exact = freedom(exact_spectrum(gram, points[0]))
    # The variance of one probe is at most twice the degrees of freedom.
    assert freedom(near_spectrum(gram.dot, points[0])) == pytest.approx(
        exact, abs=4 * np.sqrt(2 * exact)
    )
