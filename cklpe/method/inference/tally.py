"""Summing a stream of samples into evidence, in an order that depends on the rows alone."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.inference.evidence import Evidence, Moments
from cklpe.method.inference.samples import Samples, is_ones, times

_STARTS = {"lowest": np.inf, "highest": -np.inf, "least_inverse": np.inf, "origin": np.nan}


class Tally:
    """Running sums per group. The number of groups may grow from batch to batch."""

    def __init__(self) -> None:
        self._size = 0
        self._sums: dict[str, Floats] = defaultdict(lambda: np.zeros(0))

    def __getitem__(self, name: str) -> Floats:
        """A running figure; `zeros` and `least_inverse` are not part of the evidence."""
        values = self._sums[name]
        if missing := self._size - len(values):
            values = self._sums[name] = np.append(values, np.full(missing, _STARTS.get(name, 0.0)))
        return values

    def add(self, rows: Samples, groups: int) -> None:
        self._size, group = groups, rows.group

        def total(values: Floats) -> Floats:
            return np.bincount(group, None if is_ones(values) else values, groups).astype(float)

        # Sums of rewards near 1e9 would lose a small spread, so they start from a group's first.
        origin = self["origin"]
        if np.isnan(origin).any():
            fresh = np.flatnonzero(np.isnan(origin)[group])[::-1]
            origin[group[fresh]] = rows.reward[fresh]
        step = rows.reward - origin.take(group)

        def moments(weight: Floats, *, scatter: bool = True) -> list[Floats]:
            first = times(step, weight)
            return [total(weight), total(first), total(first * step) if scatter else np.zeros(1)]

        mass, squared_mass = rows.mass, times(rows.mass, rows.weight)
        sums = {"plain": moments(mass)}
        sums["plain_squared"] = sums["plain"] if is_ones(rows.weight) else moments(squared_mass)
        if is_ones(rows.inverse):
            sums |= {"weighted": sums["plain"], "squared": sums["plain_squared"]}
        else:
            sums["weighted"] = moments(times(rows.inverse, mass), scatter=False)  # never needed
            sums["squared"] = moments(times(rows.inverse**2, squared_mass))
        for name, powers in sums.items():
            for power, values in enumerate(powers):
                self[f"{name} {power}"][:] += values
        self["samples"][:] += sums["plain"][0] if is_ones(rows.weight) else total(rows.count)
        zero = np.flatnonzero(rows.reward == 0)
        self["zeros"][:] += np.bincount(group[zero], rows.count[zero], minlength=groups)
        np.minimum.at(self["lowest"], group, rows.reward)
        np.maximum.at(self["highest"], group, rows.reward)
        inverse = np.ascontiguousarray(rows.inverse)
        np.minimum.at(self["least_inverse"], group, inverse)
        np.maximum.at(self["largest_inverse"], group, inverse)

    def evidence(self, arms: Ints) -> Evidence:
        """`arms` has each group's arm, also for groups that got no sample."""
        self._size = len(arms)
        origin, varies = np.nan_to_num(self["origin"]), self["lowest"] < self["highest"]

        def moments(name: str) -> Moments:
            mass, first, second = (self[f"{name} {power}"] for power in range(3))
            shift = ratio(first, mass)
            return Moments(mass, origin + shift, np.maximum(second - first * shift, 0.0) * varies)

        return Evidence(
            arms,
            self["samples"],
            moments("plain"),
            moments("plain_squared"),
            replace(moments("weighted"), scatter=np.zeros(len(arms))),
            moments("squared"),
            self["largest_inverse"],
            self["lowest"],
            self["highest"],
        )
