"""Ridge regression on the features: slopes that all arms share, plus slopes for each arm."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, row_slices, sum_by
from cklpe.method.estimate.lanczos import Spectrum, exact_spectrum
from cklpe.method.estimate.matrices import Computed, Matrix, Sparse, rows_of, slices_of
from cklpe.method.estimate.sparse_ridge import SparsePart

# In samples, as the features are standardised. Insensitive: half or twice as many points move the
# model's squared error by under 2% (benchmarks/constants.py).
PENALTIES = np.append(4.0 ** np.arange(-1, 12), np.inf)
# A limit on memory, for the arms' Gram matrices. Past it, only the shared slopes are fitted.
MOST_ENTRIES = 20_000_000
# For speed only: with up to so many arms per arm asked for, one product predicts them all.
_ARMS_PER_ASKED = 8
# For speed only: up to so many features, eigenvectors take less time than importing SciPy does.
_FEW_FEATURES = 40


class ArmRidge:
    """Predicts z · (β + β_arm), where z are the standardised features.

    β is fitted first, and each β_arm to what it leaves over. There is no intercept.

    Args:
        features: (R, D). They are read a slice at a time.
        arms: (G,), below `arm_count`, for G ≥ 1 groups of samples.
        counts: (G,) samples in each group.
        targets: (G,) means of the groups.
        scatter: The sum of squares within the groups.
        rows: (G,): each group's row of `features`, which groups may share. By default R is G.
    """

    def __init__(
        self,
        features: Matrix,
        arms: Ints,
        *,
        arm_count: int,
        counts: Floats,
        targets: Floats,
        scatter: float,
        rows: Ints | None = None,
    ) -> None:
        rows = np.arange(len(arms)) if rows is None else rows
        width = features.shape[1]
        points = Computed(features.shape, lambda own: self._standardise(rows_of(features, own)))
        whole = _Part(points, rows, counts, slice(None))
        self._center, self._scale = _center_and_scale(features, whole.rows, whole.counts)
        sizes = np.bincount(arms, minlength=arm_count)
        groups = []  # of each arm that gets slopes of its own
        if arm_count > 1 and arm_count * width**2 <= MOST_ENTRIES:
            groups = np.split(np.argsort(arms, kind="stable"), np.cumsum(sizes)[:-1])
            groups = [own for own in groups if len(own)]

        sample = _Targets(counts, targets, scatter)
        if isinstance(features, Sparse):
            part = partial(SparsePart, features, self._center, self._scale, rows, counts)
            shared, own = _fit_sparse(part(slice(None)), map(part, groups), sample)
        else:
            by_arm = [_Part(points, rows, counts, own) for own in groups]
            shared, own = _fit_dense(whole, by_arm, sample)
        self._slopes = np.tile(shared, (arm_count if groups else 1, 1))  # one row may serve all
        if groups:
            self._slopes[sizes > 0] += own

    def predict(self, features: Floats, arms: Ints) -> Floats:
        """(G, S) predictions, for (G, D) features and (G, S) arms. G may be 0."""
        points = self._standardise(features.astype(float))
        if len(self._slopes) == 1:
            return (points @ self._slopes.T).repeat(arms.shape[1], axis=1)
        if len(self._slopes) <= _ARMS_PER_ASKED * arms.shape[1]:
            return np.take_along_axis(points @ self._slopes.T, arms, axis=1)
        predictions = np.empty(arms.shape)
        for rows in row_slices(len(arms), arms.shape[1] * points.shape[1]):
            predictions[rows] = np.einsum("gd,gsd->gs", points[rows], self._slopes[arms[rows]])
        return predictions

    def predict_rows(self, features: Matrix, rows: Ints, arms: Ints) -> Floats:
        """(G,) predictions, for G `rows` of `features` and an arm for each."""
        slices = slices_of(features, rows)
        return np.concatenate([self.predict(own, arms[part, None])[:, 0] for part, own in slices])

    def _standardise(self, features: Floats) -> Floats:
        """In place."""
        features -= self._center
        features *= self._scale
        return features


def _center_and_scale(features: Matrix, rows: Ints, counts: Floats) -> tuple[Floats, Floats]:
    """The (D,) means of those `rows`, and 1 / their standard deviations, or 0 for a constant."""
    # Measured from the heaviest row, a constant is exactly 0, and one pass keeps enough digits.
    (origin,) = features[rows[[counts.argmax()]]]
    shares = counts / counts.sum()
    mean = np.zeros(len(origin))
    mean_square = np.zeros(len(origin))
    for part, own in slices_of(features, rows):
        own -= origin
        mean += shares[part] @ own
        mean_square += shares[part] @ np.square(own, out=own)
    return origin + mean, ratio(1.0, np.sqrt(np.maximum(mean_square - mean**2, 0.0)))


class _Part:
    """The regression of some `groups`. Its Z has each of their rows of `points`, times √count.

    Attributes:
        rows: Those rows, each once.
        counts: The samples on each of them.
        dual: Whether ZZᵀ is solved in place of ZᵀZ, because it is the smaller.
    """

    def __init__(self, points: Matrix, rows: Ints, counts: Floats, groups: Ints | slice) -> None:
        self.rows = rows[groups]
        self._points = points
        self._groups = groups
        self._places = None  # of the groups among `rows`, if they do not have one each
        if (self.rows[1:] <= self.rows[:-1]).any():
            self.rows, self._places = np.unique(self.rows, return_inverse=True)
        self.counts = self._by_row(counts)
        self.dual = points.shape[1] > max(len(self.rows), _FEW_FEATURES)

    def gram(self) -> Floats:
        """ZᵀZ, or ZZᵀ if it is dual. With many features, only the upper triangle counts."""
        if self.dual:
            weighted = self._points[self.rows]
            weighted *= np.sqrt(self.counts)[:, None]
            return weighted @ weighted.T
        width = self._points.shape[1]
        gram = np.zeros((width, width))
        for part, own in slices_of(self._points, self.rows):
            own *= np.sqrt(self.counts[part])[:, None]
            if width <= _FEW_FEATURES:
                gram += own.T @ own
            else:  # in place, or adding would take longer than multiplying
                from scipy.linalg.blas import dsyrk

                by_column = own.flags.f_contiguous  # BLAS takes either order without a copy
                factor = own if by_column else own.T
                dsyrk(1.0, factor, 1.0, gram.T, trans=by_column, lower=True, overwrite_c=True)
        return gram

    def right_side(self, sums: Floats) -> Floats:
        """Zᵀy, or y if it is dual, from all the groups' sums of their targets."""
        by_row = self._by_row(sums)
        return by_row / np.sqrt(self.counts) if self.dual else self._sum_of_rows(by_row)

    def transposed(self, values: Floats) -> Floats:
        """Zᵀ · `values`."""
        return self._sum_of_rows(values * np.sqrt(self.counts))

    def predict(self, slopes: Floats) -> Floats:
        """The prediction for each of this part's groups, from (D,) `slopes`."""
        by_row = np.concatenate([own @ slopes for _, own in slices_of(self._points, self.rows)])
        return by_row if self._places is None else by_row[self._places]

    def _by_row(self, values: Floats) -> Floats:
        own = values[self._groups]
        return own if self._places is None else sum_by(self._places, own)

    def _sum_of_rows(self, factors: Floats) -> Floats:
        slices = slices_of(self._points, self.rows)
        return reduce(np.add, (factors[part] @ own for part, own in slices))


@dataclass(frozen=True)
class _Targets:
    counts: Floats
    means: Floats
    scatter: float

    @property
    def sums(self) -> Floats:
        return self.counts * self.means

    @property
    def squares(self) -> float:
        """The RSS without slopes."""
        return float(self.counts @ self.means**2) + self.scatter

    def less(self, predictions: Floats) -> "_Targets":
        return replace(self, means=self.means - predictions)


def _fit_dense(whole: _Part, by_arm: list[_Part], targets: _Targets) -> tuple[Floats, Floats]:
    """The (D,) shared slopes, and a row for each of `by_arm` to add to them."""
    grams = [part.gram() for part in by_arm]
    add_up = by_arm and not any(part.dual for part in by_arm)
    # `map` frees the Gram matrix as soon as it has been copied.
    total = [reduce(np.add, grams)] if add_up else map(_Part.gram, [whole])
    (shared,) = _fit_slopes([whole], total, targets)
    if not by_arm:
        return shared, np.zeros(0)
    return shared, _fit_slopes(by_arm, grams, targets.less(whole.predict(shared)))


def _fit_sparse(
    whole: SparsePart, by_arm: Iterable[SparsePart], targets: _Targets
) -> tuple[Floats, Floats]:
    """As `_fit_dense`."""
    (shared,) = _cross_validated([whole.spectrum(targets.sums)], targets)
    left = targets.less(whole.predict(shared))
    return shared, _cross_validated([part.spectrum(left.sums) for part in by_arm], left)


def _fit_slopes(parts: list[_Part], grams: Iterable[Floats], targets: _Targets) -> Floats:
    """(P, D) slopes, for P `parts` with their `grams`."""
    sums = targets.sums
    right_sides = [part.right_side(sums) for part in parts]
    if not parts[0].dual and len(right_sides[0]) <= _FEW_FEATURES:
        return _cross_validated(list(map(exact_spectrum, grams, right_sides)), targets)
    from cklpe.method.estimate.tridiagonal import System, best_slopes

    transposes = [part.transposed if part.dual else None for part in parts]
    systems = list(map(System, grams, right_sides, transposes))
    squares = np.array([targets.squares])
    return best_slopes([systems], PENALTIES, squares, targets.counts.sum(keepdims=True))[0]


def _cross_validated(spectra: list[Spectrum], targets: _Targets) -> Floats:
    """(P, D) slopes (ZᵀZ + λI)⁻¹·Zᵀy, one row for each of P regressions.

    All share the λ with the least RSS / (1 - df / n)², which is generalised cross-validation
    (Golub et al., 1979). With the eigenvalues s of each ZᵀZ, df = Σ s / (s + λ).
    """
    explained = np.zeros(len(PENALTIES))
    freedom = np.zeros(len(PENALTIES))
    for spectrum in spectra:
        inverses = 1 / (spectrum.eigenvalues + PENALTIES[:, None])
        explained += (inverses * (2 - spectrum.eigenvalues * inverses)) @ spectrum.projected**2
        freedom += (spectrum.nodes / (spectrum.nodes + PENALTIES[:, None])) @ spectrum.weights
    spare_share = np.maximum(1 - freedom / targets.counts.sum(), 1e-9)  # rounding may make it 0
    penalty = PENALTIES[((targets.squares - explained) / spare_share**2).argmin()]
    return np.array([s.axes @ (s.projected / (s.eigenvalues + penalty)) for s in spectra])
