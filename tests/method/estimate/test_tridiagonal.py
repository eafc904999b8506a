import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.estimate.tridiagonal import Regression, best_slopes

PENALTIES = np.array([0.25, 4.0, 64.0, np.inf])


def by_solving(parts, squares, samples):
    """Generalised cross-validation, written out with each penalty's hat matrices."""
    found = [(squares, [np.zeros(points.shape[1]) for points, _ in parts])]
    for penalty in PENALTIES[:-1]:
        error, freedom, slopes = squares, 0.0, []
        for points, targets in parts:
            solver = np.linalg.solve(
                points.T @ points + penalty * np.eye(points.shape[1]), points.T
            )
            slopes.append(solver @ targets)
            error += ((targets - points @ slopes[-1]) ** 2).sum() - targets @ targets
            freedom += np.trace(points @ solver)
        found.append((error / (1 - freedom / samples) ** 2, slopes))
    return min(found, key=lambda entry: entry[0])[1]


@pytest.mark.parametrize("width", [1, 3], ids=["primal", "dual"])
def test_an_exact_line_gets_the_least_penalty(width):
    points = np.pad([[-1.0], [1.0]], ((0, 0), (0, width - 1)))
    model = [Regression(points, np.array([-2.0, 2.0]))]
    ((slopes,),) = best_slopes([model], PENALTIES, np.array([8.0]), np.array([4.0]))
    assert slopes == pytest.approx([4 / 2.25] + [0] * (width - 1))


@given(
    st.integers(0, 2**32 - 1),
    st.integers(1, 6),
    st.lists(st.lists(st.integers(1, 9), min_size=1, max_size=3), min_size=1, max_size=3),
)
def test_the_slopes_are_those_of_solving_at_every_penalty(seed, width, sizes):
    rng = np.random.default_rng(seed)

    def part(rows):
        points = rng.normal(size=(rows, width)) * (rng.random(width) < 0.8)
        targets = points @ rng.normal(size=width) + rng.normal(size=rows)
        return points, targets * (rng.random() < 0.9)

    models = [[part(rows) for rows in model] for model in sizes]
    squares = np.array([1 + sum(y @ y for _, y in parts) for parts in models])
    samples = np.array([2.0 + sum(model) for model in sizes])
    regressions = [[Regression(*part) for part in parts] for parts in models]
    found = best_slopes(regressions, PENALTIES, squares, samples)
    for slopes, *model in zip(found, models, squares, samples, strict=True):
        np.testing.assert_allclose(slopes, by_solving(*model), atol=1e-9)
