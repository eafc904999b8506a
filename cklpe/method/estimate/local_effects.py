"""What a context's own samples say about it, beyond what all contexts share.

Three effects are fitted, for B models at once, each as far as the data show it. A context's arms
can be *rivals*: where one label is right, the others are wrong. They can move together. And each
pair can have a mean of its own. The last two are nested random effects, with variances by the
method of moments.
"""

from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio

PRIOR_FREEDOM = 4  # samples' worth of the belief that an effect explains nothing
_LEAST_UNSEEN = 0.02  # of the consensus; it keeps a surprise from falling on next to nothing


def noise_and_variance(
    size: Floats, seen: Floats, between: Floats, total: Floats
) -> tuple[Floats, Floats]:
    """Of `size` samples whose `seen` levels explain `between` of the sum of squares `total`."""
    spare = size - seen
    noise = np.maximum(total - between, 0.0) + PRIOR_FREEDOM * ratio(total, size)
    noise /= spare + PRIOR_FREEDOM
    return noise, np.maximum(ratio(between - seen * noise, size), 0.0) * (spare > 0)


@dataclass(frozen=True)
class Pairs:
    """The distinct pairs that each model has seen."""

    models: Ints
    contexts: Ints  # model · X + context
    counts: Floats
    residuals: Floats  # their means
    consensus: Floats


class LocalEffects:
    """A prediction gains `by_context` + consensus · `rivalry`, and `by_pair` at a seen pair."""

    def __init__(self, pairs: Pairs, scatter: Floats, contexts: int) -> None:
        """`scatter` is the (B,) sum of squares within the pairs."""
        self._pairs, self._scatter, self._shape = pairs, scatter, (len(scatter), contexts)
        self._size, self._seen = self._sum(pairs.counts), self._sum(np.ones(len(pairs.counts)))
        self.rivalry, from_rivals = self._fit_rivalry()
        residuals = pairs.residuals - from_rivals
        self.by_context, self.by_pair = self._fit_nested(residuals)
        # A seen pair is no rival of itself.
        self.by_pair += from_rivals - pairs.consensus * self.rivalry.take(pairs.contexts)

    def _sum(self, values: Floats) -> Floats:
        return np.bincount(self._pairs.models, values, self._shape[0]).astype(float)

    def _by_context(self, values: Floats) -> Floats:
        sums = np.bincount(self._pairs.contexts, values, self._shape[0] * self._shape[1])
        return sums.reshape(self._shape).astype(float, copy=False)

    def _of_the_others(self, values: Floats) -> Floats:
        """For each pair, the sum over the other pairs of its context."""
        return self._by_context(values).take(self._pairs.contexts) - values

    def _fit_rivalry(self) -> tuple[Floats, Floats]:
        """What the seen arms fell short of goes to the others, in proportion to the consensus.

        The share that does so is fitted by predicting each seen pair from the others.
        """
        pairs = self._pairs
        shortfall = -self._by_context(pairs.residuals)
        unseen = 1 + _LEAST_UNSEEN - self._by_context(pairs.consensus)
        guess = shortfall.take(pairs.contexts) + pairs.residuals
        guess *= pairs.consensus / (unseen.take(pairs.contexts) + pairs.consensus)
        products = guess * pairs.residuals
        # Two pairs of one context predict each other, so each product counts twice.
        agreement, doubt = self._sum(products), 2 * self._sum(products**2)
        share = ratio(agreement, self._sum(guess**2)).clip(0, 1)
        share *= np.maximum(1 - ratio(doubt, agreement**2), 0.0) * (self._shape[1] > 1)
        return share[:, None] * shortfall / unseen, share.take(pairs.models) * guess

    def _fit_nested(self, residuals: Floats) -> tuple[Floats, Floats]:
        models, counts = self._pairs.models, self._pairs.counts
        between = self._sum(counts * residuals**2)
        total = between + self._scatter
        noise, variance = noise_and_variance(self._size, self._seen, between, total)
        blur = noise.take(models) / counts

        # Only different arms of a context show what they share: one pair's repeats do not.
        weights = ratio(1.0, variance.take(models) + blur)
        weighted = weights * residuals
        links = self._sum(weights * self._of_the_others(weights))
        links += PRIOR_FREEDOM * ratio(self._sum(weights**2), self._seen)
        shared = ratio(self._sum(weighted * self._of_the_others(weighted)), links)
        shared = shared.clip(0, ratio(total, self._size))

        own = np.maximum(variance - shared, 0.0).take(models)
        weights = ratio(1.0, own + blur)
        pulls = shared.take(models) * weights
        by_context = self._by_context(pulls * residuals) / (1 + self._by_context(pulls))
        return by_context, own * weights * (residuals - by_context.take(self._pairs.contexts))
