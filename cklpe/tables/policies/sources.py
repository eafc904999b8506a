"""Telling whether policies are given as a table or as arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.files import limits, parquet
from cklpe.files.content import open_content
from cklpe.files.names import fold
from cklpe.files.sources import is_records
from cklpe.notices import Notices
from cklpe.tables.policies import arrays
from cklpe.tables.policies.layout import read_table
from cklpe.tables.policies.named import LABEL, Policies


@limits.within_memory("The table of policies")
def read_policies(source: Any, notices: Notices, *, context_title: str = "context") -> Policies:
    """Policies from a path, a frame or arrays. What was assumed is added to `notices`.

    A table's contexts are in its column `context`, or else in the column `context_title`.
    """
    content = open_content(source)
    if content is not None:
        if content.start.startswith(arrays.MAGIC):
            return arrays.read_npy(content, notices)
        is_parquet = content.start.startswith(parquet.MAGIC)
        source = content if is_parquet else content.within(limits.LOADED_FILE_BYTES)
    elif isinstance(source, np.ndarray | list | tuple) and not is_records(source):
        return arrays.read_array(source, LABEL, notices)
    elif is_named_arrays(source, context_title):
        return arrays.read_named_arrays(source, notices)
    return read_table(source, context_title, notices)


def is_named_arrays(source: Any, context_title: str) -> bool:
    """Whether `source` is a dict with an array for each policy."""
    return arrays.holds_matrices(source) or _holds_picks(source, context_title)


def _holds_picks(source: Any, context_title: str) -> bool:
    """Whether `source` is a dict of each policy's picks, rather than of a table's columns.

    Picks are all text or all whole numbers, and no key is the title of a table's column. As
    `{"a": [1, 0], "b": [0, 1]}` is a wide table too, that reading wins if its policies differ.
    """
    if not isinstance(source, Mapping) or not source:
        return False
    if {"policy", "arm", "context", fold(context_title)} & {fold(str(key)) for key in source}:
        return False
    try:
        columns = [np.asarray(column) for column in source.values()]
    except ValueError:
        return False
    kinds = {column.dtype.kind if column.ndim == 1 else "" for column in columns}
    if not (kinds <= set("iu") or kinds <= set("UO")):
        return False
    try:
        matrix = read_table(source, context_title, Notices()).matrix
    except InputError:
        return True
    return len(matrix) > 1 and bool((matrix == matrix[0]).all())
