"""The reward models of many simulated runs, whose features are those of the contexts.

They predict what `RewardModel` does, with less work: a context's features are standardised once
for all of its arms, and the regressions of many models are solved together.
"""

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, row_slices, sum_by
from cklpe.method.estimate.reward_model import RewardModels
from cklpe.method.estimate.ridge import MOST_ENTRIES, PENALTIES
from cklpe.method.estimate.training_set import TrainingSet
from cklpe.method.estimate.tridiagonal import Regression, best_slopes
from cklpe.method.policies import PolicyTable


class ContextModels(RewardModels):
    """`RewardModels` that hold the contexts' (X, D) `features`, so the cells bring none."""

    def __init__(
        self, table: PolicyTable, cells: TrainingSet, features: Floats, lengths: Ints
    ) -> None:
        self._features = features - features.mean(axis=0)  # or an offset would cost digits
        self._by_features = np.zeros((len(lengths), *table.shape[1:]))
        super().__init__(table, cells, len(features), lengths)

    def predict(self, models: Ints, contexts: Ints, arms: Ints) -> Floats:
        keys = self._pair_keys(models[:, None], contexts[:, None], arms)
        return super().predict(models, contexts, arms) + self._by_features.take(keys)

    def blend(self, weights: Floats) -> Floats:
        effects = self._by_features.reshape(*weights.shape, -1)
        return super().blend(weights) + np.einsum("fr,frp->rp", weights, effects)

    def _fit_local_effects(self, contexts: Ints, arms: Ints, consensus: Floats) -> None:
        """The features come first, and local effects are fitted to what they leave over."""
        fitted = np.flatnonzero(self._lengths)
        width = self._features.shape[1]
        # A model holds its contexts' features, and for each arm a matrix and its pivots.
        rows = self._context_count + self._arm_count * (width + len(PENALTIES))
        for part in row_slices(len(fitted), rows * width):
            self._fit_features(fitted[part], contexts, arms)
        keys = self._pair_keys(self._cell_models, contexts, arms)
        self._residuals -= self._by_features.take(keys)
        super()._fit_local_effects(contexts, arms, consensus)

    def _fit_features(self, models: Ints, contexts: Ints, arms: Ints) -> None:
        """Fill in `_by_features` for some `models` that have samples, as `ArmRidge` would."""
        fits = []
        for start, length in zip(self._starts[models], self._lengths[models], strict=True):
            own = slice(start, start + length)
            cells = contexts[own], arms[own], self._counts[own], self._residuals[own]
            fits.append(_FeatureFit(self._features, *cells))

        def solved(regressions: list[list[Regression]]) -> list[Floats]:
            squares = self._scatter[models] + [fit.squares() for fit in fits]
            return best_slopes(regressions, PENALTIES, squares, self._samples[models])

        shared = np.concatenate(solved([[fit.over_all_arms()] for fit in fits]))
        slopes = shared[:, None].repeat(self._arm_count, axis=1)
        if self._arm_count > 1 and self._arm_count * shared.shape[1] ** 2 <= MOST_ENTRIES:
            for fit, found in zip(fits, shared, strict=True):
                fit.take_off(found)
            by_arm = solved([fit.by_arm() for fit in fits])
            for fit, total, found in zip(fits, slopes, by_arm, strict=True):
                total[fit.seen_arms] += found
        for model, fit, total in zip(models, fits, slopes, strict=True):
            self._by_features[model] = fit.predict(total)


class _FeatureFit:
    """One model's G cells, with the standardised features of the contexts that they are in."""

    def __init__(
        self, features: Floats, contexts: Ints, arms: Ints, counts: Floats, targets: Floats
    ) -> None:
        self._features = features
        self._arms = arms
        self._counts = counts
        self._targets = targets
        self.seen_arms = np.bincount(arms).nonzero()[0]
        sizes = sum_by(contexts, counts)
        seen = sizes.nonzero()[0]
        self._sizes = sizes[seen]
        self._point_of = (np.cumsum(sizes > 0) - 1)[contexts]

        shares = self._sizes / self._sizes.sum()
        # Measured from one of the rows, a constant feature is exactly 0, and so gets no slope.
        origin = features[seen[0]]
        self._points = features.take(seen, axis=0) - origin
        shift = shares @ self._points
        self._center = origin + shift
        self._points -= shift
        self._scale = ratio(1.0, np.sqrt(shares @ self._points**2))
        self._points *= self._scale

    def squares(self) -> float:
        """Σ count · target²."""
        return float(self._counts @ self._targets**2)

    def over_all_arms(self) -> Regression:
        """The regression for the slopes that all arms share, with one row for each context."""
        roots = np.sqrt(self._sizes)
        sums = sum_by(self._point_of, self._counts * self._targets)
        return Regression(self._points * roots[:, None], sums / roots)

    def take_off(self, slopes: Floats) -> None:
        """Leave of the targets what (D,) `slopes` do not explain."""
        self._targets = self._targets - (self._points @ slopes)[self._point_of]

    def by_arm(self) -> list[Regression]:
        """One for each of `seen_arms`."""
        order = np.argsort(self._arms, kind="stable")
        ends = np.cumsum(np.bincount(self._arms)[self.seen_arms]).tolist()
        roots = np.sqrt(self._counts[order])
        points = self._points.take(self._point_of[order], axis=0)
        points *= roots[:, None]
        targets = self._targets[order] * roots
        parts = map(slice, [0, *ends], ends)
        return [Regression(points[rows], targets[rows]) for rows in parts]

    def predict(self, slopes: Floats) -> Floats:
        """(X, K), from (K, D) slopes."""
        scaled = (slopes * self._scale).T
        return self._features @ scaled - self._center @ scaled
