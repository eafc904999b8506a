"""What only a plan with named contexts stores, and the input of its rule for new contexts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import NameIndex
from cklpe.method.arrays import Floats, Ints
from cklpe.method.behavior import Behavior
from cklpe.method.design.one_shot import Recipe


@dataclass(frozen=True, eq=False)
class InContexts:
    contexts: list[str]
    shares: Floats
    joint: Behavior
    chosen: bool  # whether the plan picks the contexts too
    recipe: Recipe

    @classmethod
    def from_stored(
        cls, stored: dict[str, Any], table: pl.DataFrame, arms: list[str]
    ) -> "InContexts":
        """From `to_stored`, and the plan's `logging_policy`."""

        def places(column: str, names: list[str]) -> Ints:
            numbers = range(len(names))
            return table[column].replace_strict(names, numbers, return_dtype=pl.Int64).to_numpy()

        contexts = places("context", stored["contexts"])
        shares = np.array(stored["shares"], dtype=float)
        if len(shares) != len(stored["contexts"]):
            raise ValueError("not a share for each context")
        arrivals = table["context_probability"].to_numpy() if stored["chosen"] else shares[contexts]
        chances = arrivals * table["probability"].to_numpy()
        if not (chances.min() > 0 and np.isclose(chances.sum(), 1)):
            raise ValueError("not a distribution")
        joint = Behavior(contexts * len(arms) + places("arm", arms), chances, len(arms))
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
        if missing := [name for name in policies if name not in given]:
            raise InputError(f"The policy {missing[0]!r} is missing. Give all the plan's policies.")
        given = [given[name] for name in policies]
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.empty(0)
    if array.shape == (len(policies),):
        index = NameIndex(arms)
        picks = [index.find(str(arm)) for arm in array]
        if None in picks:
            unknown = str(array[picks.index(None)])
            raise InputError(f"{unknown!r} is not an arm of the plan. Use its arms.")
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
