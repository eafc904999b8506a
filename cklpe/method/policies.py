"""N policies over K arms in each of X contexts. Policies without contexts have X = 1.

Both kinds of table answer in terms of a context's *support*: S arms that include all that any
policy plays there. That keeps 100 policies that each pick one of 1,000 arms at S = 100.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints, row_slices


class Lookup:
    """Values for a few of `size` whole-number keys, and 0 for the others."""

    def __init__(self, keys: Ints, values: Floats, size: int) -> None:
        """`keys` are sorted and distinct."""
        self._keys, self._values, self._table = keys, values, None
        if size <= max(4 * len(keys), 1 << 22):
            self._table = np.zeros(size)
            self._table[keys] = values

    def __getitem__(self, keys: Ints) -> Floats:
        if self._table is not None:
            return self._table.take(keys)
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return self._values[places] * (self._keys[places] == keys)


def _as_slice(contexts: Ints) -> Ints | slice:
    """Indexing with a slice copies nothing."""
    if len(contexts) and (np.diff(contexts) == 1).all():
        return slice(contexts[0], contexts[-1] + 1)
    return contexts


@dataclass(frozen=True)
class Probabilities:
    """Every policy's probability of every arm."""

    values: Floats  # (N, X, K)

    @property
    def shape(self) -> tuple[int, int, int]:
        count, contexts, arms = self.values.shape
        return count, contexts, arms

    @property
    def support_size(self) -> int:
        return self.shape[2]

    @cached_property
    def _consensus(self) -> Floats:
        count, contexts, arms = self.shape
        mean = np.full(count, 1 / count) @ self.values.reshape(count, -1)
        return mean.reshape(contexts, arms)

    def at(self, contexts: Ints, arms: Ints) -> Floats:
        """(N, G): the probabilities of G pairs."""
        return self.values.reshape(len(self.values), -1).take(
            contexts * self.shape[2] + arms, axis=1
        )

    def support(self, contexts: Ints) -> Ints:
        """(G, S) arms."""
        return np.broadcast_to(np.arange(self.shape[2]), (len(contexts), self.shape[2]))

    def expect(self, contexts: Ints, on_support: Floats) -> Floats:
        """(N, G): each policy's mean of (G, S) values."""
        return np.einsum("ngs,gs->ng", self.values[:, _as_slice(contexts)], on_support)

    def local(self, contexts: Ints) -> tuple[Ints, Floats]:
        """(G, S) arms, and the (G, N, S) policies on them. No arm has mass in two places."""
        return self.support(contexts), self.values[:, _as_slice(contexts)].swapaxes(0, 1)

    def consensus(self, contexts: Ints, arms: Ints) -> Floats:
        """The mean policy's probabilities; the two arguments broadcast."""
        return self._consensus.take(contexts * self.shape[2] + arms)

    def distances(self, base: int, others: Ints, shares: Floats) -> Floats:
        """The mean over the contexts of Σ|policy - base|."""
        return np.array(
            [(shares @ np.abs(self.values[i] - self.values[base])).sum() for i in others]
        )

    def played_arms(self) -> NDArray[np.bool_]:
        return self._consensus.max(axis=0) > 0

    def subset(self, policies: Ints) -> "Probabilities":
        return Probabilities(self.values[policies])

    def dense(self, contexts: Ints | slice = slice(None)) -> Floats:
        return self.values[:, contexts]


@dataclass(frozen=True)
class Picks:
    """Policies that pick one arm in each context. The methods are those of `Probabilities`."""

    picks: NDArray[np.integer]  # (N, X)
    arm_count: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.picks), self.picks.shape[1], self.arm_count

    @property
    def support_size(self) -> int:
        return len(self.picks)

    @cached_property
    def _consensus(self) -> Lookup:
        count, contexts, arms = self.shape
        pairs, votes = np.unique(np.arange(contexts) * arms + self.picks, return_counts=True)
        return Lookup(pairs, votes / count, contexts * arms)

    def at(self, contexts: Ints, arms: Ints) -> Floats:
        return (self.picks.take(contexts, axis=1) == arms).astype(float)

    def support(self, contexts: Ints) -> Ints:
        return self.picks.take(contexts, axis=1).T.astype(np.int64)

    def expect(self, contexts: Ints, on_support: Floats) -> Floats:
        return on_support.T

    def local(self, contexts: Ints) -> tuple[Ints, Floats]:
        picks = self.support(contexts)
        order = np.argsort(picks, axis=1, kind="stable")
        ordered = np.take_along_axis(picks, order, axis=1)
        places = np.cumsum(np.diff(ordered, axis=1, prepend=ordered[:, :1]) != 0, axis=1)
        rows = np.arange(len(contexts))[:, None]
        arms = np.zeros((len(contexts), places.max() + 1), dtype=np.int64)
        arms[rows, places] = ordered
        policies = np.zeros((*picks.shape, arms.shape[1]))
        policies[rows, order, places] = 1.0
        return arms, policies

    def consensus(self, contexts: Ints, arms: Ints) -> Floats:
        return self._consensus[contexts * self.arm_count + arms]

    def distances(self, base: int, others: Ints, shares: Floats) -> Floats:
        return np.array([2 * shares @ (self.picks[i] != self.picks[base]) for i in others])

    def played_arms(self) -> NDArray[np.bool_]:
        return np.bincount(self.picks.ravel(), minlength=self.arm_count) > 0

    def subset(self, policies: Ints) -> "Picks":
        return Picks(self.picks[policies], self.arm_count)

    def dense(self, contexts: Ints | slice = slice(None)) -> Floats:
        return (self.picks[:, contexts, None] == np.arange(self.arm_count)).astype(float)


PolicyTable = Probabilities | Picks


def context_blocks(table: PolicyTable) -> Iterator[Ints]:
    """All the contexts, in blocks whose `local` view is small."""
    count, contexts, arms = table.shape
    for part in row_slices(contexts, count * min(table.support_size, arms)):
        yield np.arange(part.start, part.stop)
