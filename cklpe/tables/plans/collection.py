"""What a plan collects, in one form whether or not it names contexts: its tables and its draws."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from cklpe.method.arrays import Floats, Ints
from cklpe.method.behavior import Behavior
from cklpe.method.design.allocation import scheduled_counts
from cklpe.tables.log.roles import CONTEXT_WEIGHT


@dataclass(frozen=True)
class Collection:
    """M behavior policies with their sizes. A *place* is one of all their pairs, in order."""

    arms: list[str]
    contexts: list[str] | None  # None if the one context has no name
    shares: Floats
    names: list[str]
    behaviors: list[Behavior]
    sizes: Ints
    chosen: bool  # whether the contexts are picked, rather than drawn by their shares

    @property
    def arriving(self) -> bool:
        """Whether contexts come by themselves, so that no schedule can set their quotas."""
        return self.contexts is not None and not self.chosen

    def draws(self, seed: int) -> Ints:
        """A place for each sample, shuffled. Contexts that arrive are drawn as they would come."""
        rng = np.random.default_rng(seed)
        counts = np.concatenate(
            [
                rng.multinomial(size, b.chances)
                if self.arriving
                else scheduled_counts(rng, size, b.chances)
                for size, b in zip(self.sizes, self.behaviors, strict=True)
            ]
        )
        return rng.permutation(np.repeat(np.arange(len(counts)), counts))

    def logging_policy(self) -> pl.DataFrame:
        places = self._places().filter(pl.col("propensity") > 0)
        places = places.rename({"propensity": "probability"})
        return self._shown(places, "probability", "context_probability", "behavior")

    def schedule(self, seed: int) -> pl.DataFrame:
        return self._as_schedule(self._places()[self.draws(seed)])

    def schedule_of(self, keys: pl.DataFrame) -> pl.DataFrame:
        """For these [contexts and] arms, of one behavior. Those that it lacks get no propensity."""
        rows = keys.join(self._places(), on=keys.columns, how="left", maintain_order="left")
        return self._as_schedule(rows)

    def _as_schedule(self, places: pl.DataFrame) -> pl.DataFrame:
        rows = places.with_columns(reward=pl.lit(None, pl.Float64))
        return self._shown(rows, "reward", "propensity", "behavior", CONTEXT_WEIGHT)

    def _places(self) -> pl.DataFrame:
        def column(name: str) -> np.ndarray:
            return np.concatenate([getattr(behavior, name) for behavior in self.behaviors])

        contexts = column("contexts")
        lengths = [len(behavior.pairs) for behavior in self.behaviors]
        columns = {
            "arm": pl.Series(self.arms).gather(column("arms")),
            "propensity": column("propensities" if self.contexts else "chances"),
            "behavior": pl.Series(self.names).gather(np.repeat(range(len(lengths)), lengths)),
        }
        if self.contexts:
            columns["context"] = pl.Series(self.contexts).gather(contexts)
        if self.chosen:
            columns["context_probability"] = column("arrivals")
            columns[CONTEXT_WEIGHT] = self.shares[contexts] / column("arrivals")
        return pl.DataFrame(columns)

    @staticmethod
    def _shown(frame: pl.DataFrame, *columns: str) -> pl.DataFrame:
        return frame.select(name for name in ("context", "arm", *columns) if name in frame)
