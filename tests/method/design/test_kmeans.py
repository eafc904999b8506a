import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from cklpe.method.design.kmeans import kmeans


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@given(st.integers(0, 2**32 - 1), st.integers(2, 6), st.sampled_from([2, 30]), st.booleans())
def test_the_labels_are_those_of_scikit_learn(seed, clusters, steps, with_ties):
    rng = np.random.default_rng(seed)
    points = np.eye(8)[rng.integers(8, size=200)] if with_ties else rng.normal(size=(200, 8))
    with threadpool_limits(1):  # or threads decide the ties
        plain = KMeans(clusters, n_init=3, max_iter=steps, random_state=seed).fit_predict(points)
    found = kmeans(points.copy(), clusters, seed, starts=3, steps=steps)
    np.testing.assert_array_equal(found, plain)


def test_few_points_need_no_scikit_learn():
    code = """
import sys, numpy as np
from cklpe.method.design.kmeans import kmeans
kmeans(np.random.default_rng(0).normal(size=(100, 5)), 10, 0, starts=5, steps=30)
print("sklearn" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
