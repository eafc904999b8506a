"""Whether a log fits the shares that were given for its contexts."""

import numpy as np

from cklpe.method.arrays import sum_by
from cklpe.method.estimate.scores import Scores
from cklpe.notices import Notices

_CLEAR_MISFIT = 4  # standard errors, which chance gives once in 16,000 times


def check_shares(scores: Scores, notices: Notices) -> None:
    data = scores.data
    shares = data.shares
    cells = data.cells
    if shares is None:
        return
    if scores.weighted.off_shares:
        missed = shares[sum_by(cells.context, cells.count, len(shares)) == 0].sum()
        notices.warn(
            f"The log is not a sample of the contexts by their shares, and misses {missed:.1%} of "
            "the traffic. Its rows were weighted to the shares."
        )
    if not data.chosen_contexts or data.exposure is not None:
        return
    # Under the right shares, context weight · share has the mean Σ share².
    terms = cells.context_weight * (shares[cells.context] - shares @ shares)
    rounding = 1e-9 * cells.count.sum() * shares.max()
    if abs(cells.count @ terms) > _CLEAR_MISFIT * np.sqrt(cells.count @ terms**2) + rounding:
        notices.doubt(
            "The schedule's `context_weight` was made for other shares than these. Give --plan, "
            "so that the weights are made anew."
        )
