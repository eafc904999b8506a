"""How doubly robust estimates vary. A poor model adds to that, and is paid for in width alone."""

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.inference.intervals import Spread
from cklpe.method.inference.large_sample import LEAST_EFFECTIVE_SAMPLES
from cklpe.method.inference.scores import Block, LoggedPolicies, Scores, UnitTotals

_GROUPS_FOR_CORRELATIONS = 10_000


class ScoreErrors:
    """`Errors` for `dr`, or with `normalised` for `sndr`. With a constant model that is `snips`."""

    def __init__(self, scores: Scores, lowest: float, highest: float, *, normalised: bool) -> None:
        self._scores, self._normalised, self.lowest, self.highest = (
            scores,
            normalised,
            lowest,
            highest,
        )
        self.members, self.bias = np.arange(scores.count), np.zeros(scores.count)
        self._scale = ratio(1.0, scores.mean_weight) if normalised else np.ones(scores.count)
        self._correction = scores.correction * self._scale
        self.centers = scores.direct + self._correction
        # No reward is taken to lie further from its prediction than some reward does.
        residuals = np.array([self._residual_range(block) for block in scores])
        self._below, self._above = -residuals[:, 0].min(), residuals[:, 1].max()
        self.spread = self._spread(None)

    def spread_around(self, member: int) -> Spread:
        return self._spread(member)

    def covariance_around(self, member: int, others: Ints) -> Floats:
        """From an even sample of the groups, were the rows independent."""
        covariance = np.zeros((len(others), len(others)))
        step = max(1, len(self._scores.strata.arms) // _GROUPS_FOR_CORRELATIONS)
        for whole in self._scores:
            block = whole.thinned(step)
            levels, slopes, drawn = self._terms(block, member)
            levels, slopes, drawn = (
                levels[others],
                slopes[others],
                None if drawn is None else drawn[others],
            )
            strata, root = block.strata, np.sqrt(block.squared_inverses)
            means = slopes * (root * (strata.squared_means - block.predictions))
            means += levels * np.sqrt(block.traffic * strata.weights) + (
                0.0 if drawn is None else drawn * root
            )
            covariance += means @ means.T
            if strata.squared_scatter.any():
                covariance += (slopes * (strata.squared_scatter * strata.weights**2)) @ slopes.T
        return covariance

    def shared_unseen_mass(self, member: int) -> Floats | float:
        return 0.0

    def surprise(self, member: int | None) -> Floats | float:
        return 0.0

    def _residual_range(self, block: Block) -> tuple[float, float]:
        # Merged rows no longer show their extremes, which may be those of the log.
        strata, predictions = block.strata, block.predictions
        reach = np.sqrt(strata.scatter)
        low, high = (
            np.maximum(strata.means - reach, self.lowest),
            np.minimum(strata.means + reach, self.highest),
        )
        return (low - predictions).min(), (high - predictions).max()

    def _spread(self, base: int | None) -> Spread:
        scores, size = self._scores, self._scores.size
        sums, by_unit = np.zeros((7, scores.count)), UnitTotals(scores.count, scores.unit_count)
        for block in scores:
            levels, slopes, drawn = self._terms(block, base)
            sums += self._sums(block, levels, slopes, drawn)
            if block.strata.units is not None:
                totals = levels * block.traffic + slopes * block.errors
                by_unit.add(
                    block.strata.units, totals if drawn is None else totals + drawn * block.inverses
                )
        variance, squared_weights, squared_errors, weights, skewed, lopsided, cubed_errors = sums

        # The variance's slope in the truth: from what the predictions leave room for, as Wilson's
        # does for clicks, or from the errors' own skewness, whichever is larger.
        observed = ratio(cubed_errors, squared_errors)
        rise = np.maximum(ratio(lopsided + skewed, 2 * squared_weights), observed)
        fall = np.maximum(ratio(lopsided - skewed, 2 * squared_weights), -observed)
        spread = np.array([np.maximum(variance, 0.0) / size, rise, fall]) / size
        if scores.strata.units is not None:
            sizes = np.bincount(scores.strata.units, scores.strata.counts * scores.strata.weights)
            jackknife = ratio(by_unit.values, (1 - sizes / sizes.sum())[:, None])
            spread *= np.maximum(ratio((jackknife**2).sum(axis=0), variance), 1.0)
        if base is not None:
            spread[0] += self._unsampled_variance(base, ratio(weights**2, squared_weights))
        return Spread(*spread)

    def _terms(self, block: Block, base: int | None) -> tuple[Floats, Floats, Floats | None]:
        """(N, G) or (N, 1): a centred score is level + (slope · residual + drawn) / propensity."""
        scores, slopes, drawn = self._scores, block.policies, None
        levels = np.zeros((scores.count, 1)) if self._normalised else -self._correction[:, None]
        if block.model is not None:
            levels = block.model + (levels - scores.direct[:, None])
        if self._normalised:
            slopes = slopes * self._scale[:, None]
            drawn = slopes * -self._correction[:, None]
        if base is None:
            return levels, slopes, drawn
        return (
            levels - levels[base],
            slopes - slopes[base],
            None if drawn is None else drawn - drawn[base],
        )

    def _sums(
        self, block: Block, levels: Floats, slopes: Floats, drawn: Floats | None
    ) -> list[Floats]:
        strata, predictions = block.strata, block.predictions
        squared_errors, residuals = (
            block.squared_errors(predictions),
            strata.squared_means - predictions,
        )
        levels = np.broadcast_to(levels, slopes.shape)
        powers = slopes * slopes
        squares = np.array([block.squared_inverses, squared_errors]) @ powers.T
        variance = squares[1] + (levels * levels) @ (block.traffic * strata.weights)
        variance += 2 * (levels * slopes) @ (block.errors * strata.weights)
        if drawn is not None:
            variance += (drawn * drawn) @ block.squared_inverses
            variance += 2 * (drawn * slopes) @ (block.squared_inverses * residuals)
            variance += 2 * (drawn * levels) @ (block.inverses * strata.weights)
        above = np.clip(self.highest - predictions, 0.0, self._above)
        below = np.clip(predictions - self.lowest, 0.0, self._below)
        largest = strata.largest_inverses * strata.weights
        skews = block.squared_inverses * largest * (above - below)
        signed = np.array([skews, squared_errors * largest * residuals]) @ (powers * slopes).T
        sizes = np.abs(slopes)
        powers *= sizes
        return [
            variance,
            *squares,
            sizes @ block.inverses,
            signed[0],
            powers @ np.abs(skews),
            signed[1],
        ]

    def _unsampled_variance(self, base: int, effective_samples: Floats) -> Floats:
        """Where few samples fall on what tells two policies apart, they cannot show its noise.

        The policies' distance is known all the same, and the noise is taken at its largest.
        """
        scores, table = self._scores, self._scores.policies
        variances = np.zeros(scores.count)
        thin = np.flatnonzero(
            (effective_samples < LEAST_EFFECTIVE_SAMPLES) & (self.members != base)
        )
        if not len(thin) or isinstance(table, LoggedPolicies):
            return variances
        shares, strata = scores.shares, scores.strata
        if shares is None:
            shares = (
                np.bincount(strata.contexts, strata.counts * strata.weights, table.shape[1])
                / scores.traffic
            )
        noise = (self._above + self._below) / 2
        variances[thin] = (table.distances(base, thin, shares) * noise) ** 2 / (
            effective_samples[thin] + 1
        )
        return variances
