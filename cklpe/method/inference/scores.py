"""Each sample's doubly robust score under each policy, a block of samples at a time.

The score is the model's value of the policy in the sample's context, plus
w · (reward - prediction).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, ratio, row_slices
from cklpe.method.inference.predictors import Predictor
from cklpe.method.inference.strata import Strata
from cklpe.method.policies import PolicyTable, context_blocks

_MOST_KEPT = 25_000_000  # policies times groups; past it, blocks are worked out again when needed


@dataclass(frozen=True)
class LoggedPolicies:
    """Policies that are known only by their probabilities of the logged arms."""

    count: int
    at: Callable[[NDArray], Floats]  # (N, G), for G rows in ascending order


@dataclass(frozen=True)
class Block:
    strata: Strata
    policies: Floats  # (N, G): the probability of the logged arm
    model: Floats | None  # (N, G): the model's value in the context; None if the same everywhere
    predictions: Floats  # (G,)

    @cached_property
    def traffic(self) -> Floats:
        return self.strata.counts * self.strata.weights

    @cached_property
    def inverses(self) -> Floats:
        """Times a policy's probability, the sum of its weights."""
        return self.strata.inverses * self.strata.weights

    @cached_property
    def squared_inverses(self) -> Floats:
        return self.strata.squared_inverses * self.strata.weights**2

    @cached_property
    def errors(self) -> Floats:
        """Times a policy's probability, the sum of its corrections."""
        return self.inverses * (self.strata.weighted_means - self.predictions)

    def thinned(self, step: int) -> "Block":
        model = None if self.model is None else self.model[:, ::step]
        return Block(self.strata[::step], self.policies[:, ::step], model, self.predictions[::step])

    def squared_errors(self, around: Floats | float) -> Floats:
        strata = self.strata
        offsets = self.squared_inverses * (strata.squared_means - around) ** 2
        return strata.squared_scatter * strata.weights**2 + offsets


class UnitTotals:
    """Sums of (N, G) values by unit."""

    def __init__(self, policies: int, units: int) -> None:
        self.values = np.zeros((units, policies))

    def add(self, units: NDArray, values: Floats) -> None:
        from scipy.sparse import csr_array

        present, places = np.unique(units, return_inverse=True)
        members = csr_array((np.ones(len(units)), (places, np.arange(len(units)))))
        self.values[present] += members @ values.T


class Scores:
    """With `shares`, the model's part is exact. Otherwise it is averaged over the samples."""

    def __init__(
        self,
        policies: PolicyTable | LoggedPolicies,
        strata: Strata,
        predictor: Predictor,
        *,
        size: float,
        shares: Floats | None,
        scheduled: bool = False,
        constant: float | None = None,
    ) -> None:
        """`size` divides the sums. `constant` says that it is every prediction.

        `scheduled` samples were dealt out to the pairs, and not drawn independently.
        """
        self.policies, self.strata, self.size, self.shares = policies, strata, size, shares
        self._predictor, self._constant = predictor, constant
        self.count = policies.count if isinstance(policies, LoggedPolicies) else policies.shape[0]
        self._exact = (
            shares is not None and not predictor.by_row and not isinstance(policies, LoggedPolicies)
        )
        self.unit_count = 0 if strata.units is None else int(strata.units.max()) + 1
        self._kept = list(self._blocks()) if self.count * len(strata.arms) <= _MOST_KEPT else None

        sums, self.largest_weight = np.zeros((4, self.count)), np.zeros(self.count)
        by_unit = UnitTotals(self.count, self.unit_count)
        for block in self:
            sums[0] += 0.0 if block.model is None else block.model @ block.traffic
            sums[1:3] += np.array([block.errors, block.inverses]) @ block.policies.T
            sums[3] += np.square(block.policies) @ block.squared_inverses
            largest = block.strata.largest_inverses * block.strata.weights
            self.largest_weight = np.maximum(
                self.largest_weight, (block.policies * largest).max(axis=1)
            )
            if block.strata.units is not None:
                by_unit.add(block.strata.units, block.policies * block.inverses)
        self.traffic = float(strata.counts @ strata.weights)
        self.direct = sums[0] / self.traffic + self._model_over_shares()
        if scheduled and self._exact and constant is None:
            self.direct += self._unlearn_own_samples()
        self.correction, self.mean_weight = sums[1:3] / size
        squares = (by_unit.values**2).sum(axis=0) if self.unit_count else sums[3]
        self.effective_samples = ratio(sums[2] ** 2, squares)

    def __iter__(self) -> Iterator[Block]:
        return self._blocks() if self._kept is None else iter(self._kept)

    def _blocks(self) -> Iterator[Block]:
        for part in row_slices(len(self.strata.arms), 4 * self.count):
            strata, policies = self.strata[part], self.policies
            where = strata.folds, strata.contexts
            predictions = self._predictor.predict(*where, strata.arms[:, None], strata.places)[:, 0]
            model = None
            if isinstance(policies, LoggedPolicies):  # the model ignores the arm
                assert strata.places is not None
                chances = policies.at(strata.places)
                model = np.broadcast_to(predictions, chances.shape)
            else:
                chances = policies.at(strata.contexts, strata.arms)
                if self._constant is None and not self._exact:
                    model = self._model_values(policies, strata)
            yield Block(strata, chances, model if self._constant is None else None, predictions)

    def _model_values(self, table: PolicyTable, strata: Strata) -> Floats:
        contexts, folds, back = strata.contexts, strata.folds, None
        if not self._predictor.by_row and not (np.diff(contexts) == 1).all():
            base = folds.max() + 1
            sites, back = np.unique(contexts * base + folds, return_inverse=True)
            contexts, folds = np.divmod(sites, base)
        places = strata.places if back is None else None
        values = table.expect(
            contexts, self._predictor.predict(folds, contexts, table.support(contexts), places)
        )
        return values if back is None else values.take(back, axis=1)

    def _model_over_shares(self) -> Floats | float:
        table, strata = self.policies, self.strata
        inexact = self._constant is not None or not self._exact
        if inexact or self.shares is None or isinstance(table, LoggedPolicies):
            return self._constant or 0.0
        values, sizes = np.zeros(self.count), np.bincount(strata.folds, strata.counts)
        for contexts in context_blocks(table):
            arms = table.support(contexts)
            mean = np.zeros(arms.shape)
            for fold in np.flatnonzero(sizes):
                folds = np.full(len(contexts), fold)
                mean += (
                    sizes[fold] / sizes.sum() * self._predictor.predict(folds, contexts, arms, None)
                )
            values += table.expect(contexts, mean) @ self.shares[contexts]
        return values

    def _unlearn_own_samples(self) -> Floats:
        """What the model's part changes by if a sampled pair keeps its out-of-fold predictions.

        The other folds' models have learnt the pair's rewards. With independent draws, the
        correction allows for that on average. A schedule's one sample of a pair would count twice.
        """
        assert self.shares is not None
        strata, sizes = self.strata, np.bincount(self.strata.folds, self.strata.counts)
        pairs = np.unique(
            strata.contexts * (strata.arms.max() + 1) + strata.arms, return_inverse=True
        )[1]
        parts = (
            self.shares[strata.contexts] * strata.counts / np.bincount(pairs, strata.counts)[pairs]
        )
        change, start = np.zeros(self.count), 0
        for block in self:
            own, offsets = block.strata, block.predictions.copy()
            for fold in np.flatnonzero(sizes):
                folds = np.full(len(offsets), fold)
                offsets -= (
                    sizes[fold]
                    / sizes.sum()
                    * self._predictor.predict(folds, own.contexts, own.arms[:, None], None)[:, 0]
                )
            change += block.policies @ (offsets * parts[start : (start := start + len(offsets))])
        return change
