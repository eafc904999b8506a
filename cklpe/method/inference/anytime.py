"""Bounds that hold at all sample sizes at once, on adaptive logs too, for rewards in a known range.

They rest on Ville's inequality for a gambler's wealth, as in Waudby-Smith, Wu, Ramdas,
Karampatziakis and Mineiro (2022). The stakes are mixed as in Orabona and Jun (2024).
"""

import numpy as np

from cklpe.method.arrays import Floats, ratio, row_slices
from cklpe.method.inference.evidence import Evidence
from cklpe.method.inference.finite_sample import Distances
from cklpe.method.inference.groups import Group


def _stakes() -> tuple[Floats, Floats]:
    """Stakes in (0, 1), and their weights under the arcsine law. Any fixed weights are valid."""
    edges = np.concatenate([[0.0], np.geomspace(1e-3, 0.3, 26)[:-1], np.linspace(0.3, 1, 13)])
    return np.sin(np.pi / 4 * (edges[:-1] + edges[1:]))[:, None] ** 2, np.diff(edges)[:, None]


_STAKES, _WEIGHTS = _stakes()
_BISECTIONS = 24


def lower_bound(
    total: Floats, squares: Floats, size: Floats | float, tail: Floats | float
) -> Floats:
    """On the mean, at most 1, of `size` terms X ≥ 0 with those ΣX and ΣX², however large X may be.

    If the mean is m, a mixture of the products Π(1 + λ(X - m)) ever reaches 1 / tail with a chance
    below `tail`. As the logarithm's third derivative is positive, no terms with these sums give a
    smaller product than ones that are either 0 or ΣX² / ΣX. For clicks that loses nothing.
    """
    height = ratio(squares, total)
    hits = np.minimum(ratio(total, height), size)
    low, high = np.zeros_like(total), np.minimum(ratio(total, np.asarray(size)), 1.0)
    for _ in range(_BISECTIONS):
        mean = (low + high) / 2
        growth = hits * np.log1p(_STAKES * (height - mean)) + (size - hits) * np.log1p(
            -_STAKES * mean
        )
        refuted = (_WEIGHTS * np.exp(np.minimum(growth, 700))).sum(axis=0) * tail >= 1
        low, high = np.where(refuted, mean, low), np.where(refuted, high, mean)
    return low


def anytime_bounds(
    distances: Distances, low: float, high: float, tail: float
) -> tuple[Floats, Floats]:
    """From each row's own propensity. Arms out of the log's reach may be worth anything."""
    above, below = (
        (high - low) * lower_bound(sums[0], sums[1], distances.size, tail)
        for sums in (distances.from_low, distances.from_high)
    )
    return low + above, high - below


class AnytimeArms:
    """`Bounds` for policies without contexts that are all judged on the same rows.

    With `steady` rewards, which depend on the arm alone, each arm's mean has bounds of its own.
    Those need no propensities, and are the tighter ones where policies play few arms.
    """

    def __init__(
        self, policies: Floats, group: Group, low: float, high: float, *, steady: bool
    ) -> None:
        self._policies, self._range, self._steady = policies, (low, high), steady
        self._evidence, self._logged = group.evidence, group.as_logged
        self.withheld = np.full(len(policies), None, dtype=object)

    def _of_arms(self, tail: float) -> tuple[Floats, Floats]:
        (low, high), plain = self._range, self._evidence.plain
        above, below = (
            lower_bound(
                plain.mass * np.abs(plain.mean - end) / (high - low),
                plain.scatter_around(end) / (high - low) ** 2,
                plain.mass,
                tail,
            )
            for end in (low, high)
        )
        return low + (high - low) * above, high - (high - low) * below

    def _weighted(self, policies: Floats, logged: Evidence, tail: float) -> tuple[Floats, Floats]:
        return anytime_bounds(Distances.of_arms(policies, logged, *self._range), *self._range, tail)

    def leader(self, tail: float) -> int:
        return int(self.intervals(tail)[0].argmax())

    def intervals(self, tail: float) -> tuple[Floats, Floats]:
        policies = self._policies
        if self._logged is None:
            lower, upper = self._of_arms(tail / np.count_nonzero(policies, axis=1).max())
            return policies @ lower, policies @ upper
        lower, upper = self._weighted(policies, self._logged, tail)
        if self._steady and (pure := policies.max(axis=1) == 1).any():
            lower[pure], upper[pure] = (policies[pure] @ ends for ends in self._of_arms(tail))
        return lower, upper

    def differences(self, base: int, tail: float) -> tuple[Floats, Floats]:
        return -self._leads(base, -1.0, tail, tail), self._leads(base, 1.0, tail, tail)

    def advantages(self, leader: int, alpha: float, *, to_rule_out: bool = False) -> Floats:
        """The true best policy's lead must be bounded against each of the others."""
        return self._leads(leader, 1.0, alpha / max(len(self._policies) - 1, 1), alpha)

    def _leads(self, base: int, sign: float, pair_tail: float, joint_tail: float) -> Floats:
        """Upper bounds on sign · (policy - base). What two policies have in common cancels."""
        ways = self._steady + (self._logged is not None)
        arms = np.count_nonzero(self._policies.max(axis=0))
        lower, upper = self._of_arms(joint_tail / ways / 2 / arms)
        leads = np.full(len(self._policies), np.inf)
        for part in row_slices(*self._policies.shape):
            change = sign * (self._policies[part] - self._policies[base])
            more, less = np.maximum(change, 0.0), np.maximum(-change, 0.0)
            if self._steady:
                leads[part] = more @ upper - less @ lower
            if self._logged is not None:
                moved, tail = more.sum(axis=1, keepdims=True), pair_tail / ways / 2
                gained = self._weighted(ratio(more, moved), self._logged, tail)[1]
                lost = self._weighted(ratio(less, moved), self._logged, tail)[0]
                leads[part] = np.minimum(leads[part], moved[:, 0] * (gained - lost))
        return leads
