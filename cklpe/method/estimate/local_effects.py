"""What a context's own samples say about its arms, beyond what all contexts share.

Three effects are fitted to the residuals of B models at once, each as far as the data show it:

- Rivalry: where one arm pays less than predicted the others pay more, as when one label is right.
- A random effect of the context, by which its arms move together.
- A random effect of each pair of context and arm, nested in that of the context.
"""

from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, sum_by

# The weight, in samples, of the prior that an effect explains nothing. Insensitive: half or double
# moves the model's squared error by about 1% at most (benchmarks/constants.py).
_PRIOR_SAMPLES = 4
# Added to the unseen arms' consensus, so that a shortfall is never divided by 0. Insensitive: half
# or double moves the model's squared error by about 0.5% at most (benchmarks/constants.py).
_LEAST_UNSEEN = 0.02


def variance_components(
    *, samples: Floats, levels: Floats, between: Floats, total: Floats
) -> tuple[Floats, Floats]:
    """The variances σ² of the noise and τ² of a one-way random effect, by the method of moments.

    Each argument is (B,): n `samples` on L `levels` have the sum of squares `total`, of which
    `between` is Σ count · mean² over the levels. With ν prior samples that are all noise,

        σ² = (total - between + ν·total / n) / (n - L + ν)
        τ² = (between - L·σ²) / n, or 0 if that is negative or no level has two samples
    """
    freedom = samples - levels
    noise = np.maximum(total - between, 0.0) + _PRIOR_SAMPLES * ratio(total, samples)
    noise /= freedom + _PRIOR_SAMPLES
    variance = np.maximum(ratio(between - levels * noise, samples), 0.0)
    return noise, np.where(freedom > 0, variance, 0.0)


@dataclass(frozen=True)
class SeenPairs:
    """The distinct pairs of context and arm that each model has seen. Each field is (P,)."""

    models: Ints
    contexts: Ints  # model · X + context
    counts: Floats
    residuals: Floats  # their means
    consensus: Floats  # the mean policy's probability of the arm


class LocalEffects:
    """The effects in X `contexts`, from `pairs` and the (B,) sums of squares within them.

    Attributes:
        by_context: (B, X), added to the prediction of each arm.
        rivalry: (B, X), added times the arm's consensus.
        by_pair: (P,), added at the seen pairs.
    """

    def __init__(self, pairs: SeenPairs, scatter: Floats, contexts: int) -> None:
        self._pairs = pairs
        self._model_count = len(scatter)
        self._context_count = contexts
        self.rivalry, from_rivals = self._fit_rivalry()
        self.by_context, self.by_pair = self._fit_nested(pairs.residuals - from_rivals, scatter)
        # `rivalry` is for unseen arms. A seen pair gets what the other pairs predict in its place.
        self.by_pair += from_rivals - pairs.consensus * self.rivalry.take(pairs.contexts)

    def _model_sums(self, values: Floats) -> Floats:
        """(P,) to (B,)."""
        return sum_by(self._pairs.models, values, self._model_count)

    def _context_sums(self, values: Floats) -> Floats:
        """(P,) to (B, X)."""
        sums = sum_by(self._pairs.contexts, values, self._model_count * self._context_count)
        return sums.reshape(self._model_count, self._context_count)

    def _sums_of_others(self, values: Floats) -> Floats:
        """(P,): for each pair, the sum over the other pairs of its context."""
        return self._context_sums(values).take(self._pairs.contexts) - values

    def _fit_rivalry(self) -> tuple[Floats, Floats]:
        """The (B, X) `rivalry`, and the (P,) residuals that it predicts from the other pairs.

        A context's shortfall is minus the sum of its seen pairs' residuals e. A share ρ of it goes
        to the unseen arms, in proportion to their consensus. Leaving out each seen pair in turn
        gives a guess g of its e at ρ = 1. Then ρ is Σ g·e / Σ g², kept within [0, 1] and shrunk by
        the factor max(1 - Var(Σ g·e) / (Σ g·e)², 0).
        """
        pairs = self._pairs
        shortfall = -self._context_sums(pairs.residuals)
        unseen = 1 + _LEAST_UNSEEN - self._context_sums(pairs.consensus)
        guesses = shortfall.take(pairs.contexts) + pairs.residuals
        guesses *= pairs.consensus / (unseen.take(pairs.contexts) + pairs.consensus)
        products = guesses * pairs.residuals
        product_sum = self._model_sums(products)
        # Two pairs of one context predict each other, so their products vary together.
        product_variance = 2 * self._model_sums(products**2)
        share = ratio(product_sum, self._model_sums(guesses**2)).clip(0, 1)
        share *= np.maximum(1 - ratio(product_variance, product_sum**2), 0.0)
        if self._context_count == 1:  # its residuals sum to about 0 because the mean was fitted
            share[:] = 0.0
        return share[:, None] * shortfall / unseen, share.take(pairs.models) * guesses

    def _fit_nested(self, residuals: Floats, scatter: Floats) -> tuple[Floats, Floats]:
        """The best linear predictions of the (B, X) effects u and the (P,) effects v.

        A pair's mean residual is e = u + v + noise, with the variances τ_u², τ_v² and σ² / count.
        With the precisions p = 1 / (τ_v² + σ² / count), and sums over a context's pairs,

            u = τ_u²·Σ p·e / (1 + τ_u²·Σ p)        v = τ_v²·p·(e - u)
        """
        pairs = self._pairs
        samples = self._model_sums(pairs.counts)
        seen = self._model_sums(np.ones(len(pairs.counts)))
        between = self._model_sums(pairs.counts * residuals**2)
        total = between + scatter
        noise, variance = variance_components(
            samples=samples, levels=seen, between=between, total=total
        )
        noise_of_means = noise.take(pairs.models) / pairs.counts

        # τ_u² is the covariance of two arms of one context: a weighted mean of their products,
        # with prior products of 0. The rest of `variance` is τ_v².
        weights = ratio(1.0, variance.take(pairs.models) + noise_of_means)
        weighted = weights * residuals
        products = self._model_sums(weighted * self._sums_of_others(weighted))
        weight_sum = self._model_sums(weights * self._sums_of_others(weights))
        weight_sum += _PRIOR_SAMPLES * ratio(self._model_sums(weights**2), seen)
        context_variance = ratio(products, weight_sum).clip(0, ratio(total, samples))
        pair_variance = np.maximum(variance - context_variance, 0.0).take(pairs.models)

        precisions = ratio(1.0, pair_variance + noise_of_means)
        gains = context_variance.take(pairs.models) * precisions
        by_context = self._context_sums(gains * residuals) / (1 + self._context_sums(gains))
        by_pair = pair_variance * precisions * (residuals - by_context.take(pairs.contexts))
        return by_context, by_pair
