"""Weighted moments of rewards, in a form that merges without losing digits."""

from dataclasses import dataclass

from cklpe.method.arrays import Floats, is_constant, is_ones, times


@dataclass(frozen=True)
class Moments:
    """Those of G groups; every array is (G,). A mean and a scatter stay exact at any offset."""

    mass: Floats  # Σ weight
    mean: Floats
    scatter: Floats  # Σ weight · (reward − mean)²

    @property
    def of_single_values(self) -> bool:
        """Whether the scatter is a `constant` 0, as that of a log's rows is."""
        return is_constant(self.scatter) and self.scatter[0] == 0

    def scaled(self, factor: Floats) -> "Moments":
        """With every weight times `factor`."""
        if is_ones(factor):
            return self
        scatter = self.scatter if self.of_single_values else self.scatter * factor
        return Moments(times(self.mass, factor), self.mean, scatter)

    def sum_around(self, center: Floats | float) -> Floats:
        """Σ weight · (reward − center)."""
        return self.mass * (self.mean - center)

    def scatter_around(self, center: Floats | float) -> Floats:
        """Σ weight · (reward − center)²."""
        return self.scatter + self.mass * (self.mean - center) ** 2
