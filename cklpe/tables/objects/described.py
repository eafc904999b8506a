"""The features of samples as the user gave them, for the user's own reward model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cklpe.method.arrays import Ints


@dataclass(frozen=True)
class Described:
    """Each is a pandas frame, or None."""

    of_contexts: Any
    of_rows: Any

    def __call__(self, contexts: Ints, rows: Ints | None, added: dict[str, np.ndarray]) -> Any:
        """A row for each sample, with the `added` columns last. It has no index, as rows recur."""
        import pandas as pd

        parts = [(self.of_contexts, contexts), (self.of_rows, rows)]
        frames = [f.iloc[places].reset_index(drop=True) for f, places in parts if f is not None]
        joined = pd.concat([*frames, pd.DataFrame(added)], axis="columns")
        return joined.loc[:, ~joined.columns.duplicated(keep="last")]

    @property
    def are_numbers(self) -> bool:
        frames = [frame for frame in (self.of_contexts, self.of_rows) if frame is not None]
        return all(dtype.kind in "biuf" for frame in frames for dtype in frame.dtypes)
