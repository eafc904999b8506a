"""Runs of rows from all parts of a long table, without parsing the rest."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from cklpe.files.table import Piece
from cklpe.method.arrays import Ints

_MOST_RUNS = 12  # each costs the parsing of one piece
_LEAST_RUNS = 6  # so that a table that is one piece, and sorted, is not judged by its start


@dataclass(frozen=True)
class Thinned:
    rows: pl.DataFrame
    positions: Ints  # of those rows in the table, from 0
    length: int  # of the table


def thinned(pieces: Iterable[Piece], most: int) -> Thinned:
    """All rows if they are at most `most`; else about that many, from evenly spaced pieces.

    Runs keep together what a sorted table has side by side, such as the rows of one user.
    """
    kept: list[tuple[int, Piece]] = []
    length = 0
    stride = 1
    for number, piece in enumerate(pieces):
        if number % stride == 0:
            kept.append((length, piece))
        length += piece.length
        if len(kept) > _MOST_RUNS and sum(piece.length for _, piece in kept) > 2 * most:
            kept = kept[::2]
            stride *= 2
    if not length:
        return Thinned(pl.DataFrame(), np.zeros(0, dtype=np.int64), 0)
    share = min(most / sum(piece.length for _, piece in kept), 1.0)
    per_piece = 1 if share == 1 else math.ceil(_LEAST_RUNS / len(kept))
    runs = []
    for above, piece in kept:
        starts = np.unique(np.linspace(0, piece.length, per_piece + 1, dtype=np.int64)).tolist()
        for start, end in pairwise(starts):
            runs.append((above + start, piece.slice(start, math.ceil(share * (end - start)))))
    return Thinned(
        rows=pl.concat([run for _, run in runs], how="vertical_relaxed"),
        positions=np.concatenate([start + np.arange(len(run)) for start, run in runs]),
        length=length,
    )
