"""The part of a plan that depends on the context: the logging policy, and the rule behind it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import NameIndex
from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import scheduled_counts
from cklpe.method.design.contextual import JointBehavior
from cklpe.method.design.one_shot import DESIGNS, Design, aimed
from cklpe.tables.log.roles import CONTEXT_WEIGHT


@dataclass(frozen=True, eq=False)
class InContexts:
    contexts: list[str]
    shares: Floats
    joint: JointBehavior
    chosen: bool  # whether the plan picks the contexts too
    # What `rule` needs: the design's name with its options, or an adaptive batch's aim.
    recipe: dict[str, Any]

    @property
    def rule(self) -> Design:
        options = dict(self.recipe)
        if (name := options.pop("design")) == "adaptive":
            return aimed(options["leader"], np.array(options["weights"]))
        return partial(DESIGNS[name], **options) if options else DESIGNS[name]

    def table(self, arms: list[str]) -> pl.DataFrame:
        """context, arm, probability; with chosen contexts also each one's chance of coming up."""
        joint = self.joint
        columns = {
            "context": pl.Series(self.contexts).gather(joint.contexts),
            "arm": pl.Series(arms).gather(joint.pairs % len(arms)),
            "probability": joint.propensities,
        }
        return pl.DataFrame(
            columns | ({"context_probability": self._arrivals} if self.chosen else {})
        )

    @property
    def _arrivals(self) -> Floats:
        return np.bincount(self.joint.contexts, self.joint.chances)[self.joint.contexts].astype(
            float
        )

    def schedule(
        self, rng: np.random.Generator, budget: int, arms: list[str], behavior: str
    ) -> pl.DataFrame:
        """Contexts that arrive by themselves are drawn as they would come."""
        joint = self.joint
        counts = (
            scheduled_counts(rng, budget, joint.chances)
            if self.chosen
            else rng.multinomial(budget, joint.chances)
        )
        places = rng.permutation(np.repeat(np.arange(len(counts)), counts))
        contexts = joint.contexts[places]
        columns = {
            "context": pl.Series(self.contexts).gather(contexts),
            "arm": pl.Series(arms).gather(joint.pairs[places] % len(arms)),
            "reward": pl.repeat(None, budget, dtype=pl.Float64, eager=True),
            "propensity": joint.propensities[places],
            "behavior": pl.repeat(behavior, budget, eager=True),
        }
        weights = {CONTEXT_WEIGHT: self.shares[contexts] / self._arrivals[places]}
        return pl.DataFrame(columns | (weights if self.chosen else {}))

    @classmethod
    def from_stored(
        cls, stored: dict[str, Any], table: pl.DataFrame, arms: list[str]
    ) -> "InContexts":
        def places(column: str, names: list[str]) -> Ints:
            return (
                table[column]
                .replace_strict(names, range(len(names)), return_dtype=pl.Int64)
                .to_numpy()
            )

        contexts, shares = (
            places("context", stored["contexts"]),
            np.array(stored["shares"], dtype=float),
        )
        arrivals = table["context_probability"].to_numpy() if stored["chosen"] else shares[contexts]
        chances = arrivals * table["probability"].to_numpy()
        if not (chances.min() > 0 and np.isclose(chances.sum(), 1)) or len(shares) != len(
            stored["contexts"]
        ):
            raise ValueError("not a distribution")
        joint = JointBehavior(contexts * len(arms) + places("arm", arms), chances, len(arms))
        return cls(stored["contexts"], shares, joint, stored["chosen"], stored["recipe"])

    def to_stored(self) -> dict[str, Any]:
        return {
            "contexts": self.contexts,
            "shares": self.shares.tolist(),
            "chosen": self.chosen,
            "recipe": self.recipe,
        }


def candidates_as_array(given: Any, policies: list[str], arms: list[str]) -> Floats:
    """(N, K) or (N, X, K), from such an array, from each policy's arm, or from a dict of either."""
    if hasattr(given, "keys"):
        for name in (name for name in policies if name not in given):
            raise InputError(f"The policy {name!r} is missing. Give all the plan's policies.")
        given = [given[name] for name in policies]
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.empty(0)
    if array.shape == (len(policies),):
        index = NameIndex(arms)
        picks = [index.find(str(arm)) for arm in array]
        if None in picks:
            raise InputError(
                f"{str(array[picks.index(None)])!r} is not an arm of the plan. Use its arms."
            )
        return 1.0 * (np.array(picks)[:, None] == np.arange(len(arms)))
    fits = array.ndim in (2, 3) and (len(array), array.shape[-1]) == (len(policies), len(arms))
    if (
        not fits
        or array.dtype.kind not in "biuf"
        or array.min() < 0
        or not np.allclose(array.sum(-1), 1, atol=1e-4)
    ):
        raise InputError(
            f"Give each of the plan's {len(policies):,} policies, in its order, as the arm that it "
            f"picks or as {len(arms):,} probabilities that sum to 1."
        )
    return array.astype(float)
