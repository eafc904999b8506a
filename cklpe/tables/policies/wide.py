"""Policies as a matrix: a row per policy and a column per arm, or the other way round."""

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.grid import Grid, load_grid
from cklpe.files.names import fold, is_total, quoted
from cklpe.files.table import Table
from cklpe.method.arrays import Floats
from cklpe.notices import Notices
from cklpe.tables.probabilities import beyond_rounding, check_size, to_probabilities

INDEX_TITLES = ("", "unnamed: 0", "__index_level_0__")
_ARM_TITLES = ("arm", "arms", "action", "actions")
_TOTALS_ROW = "this looks like a totals row. Remove it."

Named = tuple[list[str], list[str], Floats]  # policies, arms, and their (N, K) matrix


def read_wide(table: Table, notices: Notices) -> Named:
    grid = load_grid(table, lambda rows: check_size(table.name, rows, len(table.header) - 1))
    columns = [c for c in map(str, range(len(table.header))) if table.title(c) or grid.filled[c]]
    numeric = grid.holds_numbers()
    indexes = [c for c in columns if table.title(c).lower() in INDEX_TITLES]
    columns = [c for c in columns if c not in indexes]
    words = sorted((c for c in columns + indexes if not numeric[c]), key=int)
    name_column = table.find("policy")
    if name_column is None and columns and fold(table.title(columns[0])) in _ARM_TITLES:
        policies = [c for c in columns[1:] if numeric[c]]
        if policies and (found := _with_arms_as_rows(grid, columns[0], policies, notices)):
            note_ignored(table, [c for c in columns[1:] if not numeric[c]], notices)
            return found
    name_column = name_column or next(iter(words + indexes), None)
    arms = [c for c in columns if c != name_column and numeric[c]]
    if not arms:
        raise InputError(
            f"{table.name} has no column of probabilities. Give `policy` and a column per arm, "
            "or the columns `policy, arm, probability`."
        )
    matrix, blanks = _with_zeros_for_blanks(grid, arms)
    _refuse_totals_row(grid, name_column, matrix, arms)
    matrix, arms, blanks = without_extras(table, matrix, arms, blanks)
    ignored = sorted(set(columns) - {name_column, *arms}, key=int)
    if name_column is None and columns[0] in ignored:  # numeric ids under another title
        name_column = ignored.pop(0)
    note_ignored(table, ignored, notices)
    note_blanks(table, blanks, notices)

    def blame(policy: int, arm: int | None, problem: str) -> InputError:
        if arm is None and len(matrix) > 1 and sum_to_one(matrix.T).all():
            problem += " Each column sums to 1: if rows are arms, title the first column `arm`."
        elif arm is None and blanks[policy].any():
            arm, problem = int(blanks[policy].argmax()), f"the cell is blank, and {problem}"
        elif arm is None and ignored:
            problem += f" Not counted, as they hold no probabilities: {_listed(table, ignored)}."
        return table.error(grid.rows[policy], None if arm is None else arms[arm], problem)

    arm_names = arm_titles(table, arms)
    matrix = to_probabilities(matrix, table.name, blame, notices)
    if name_column is None:
        notices.note(f"{table.name} has no column `policy`, so policies are numbered from 0.")
        return [str(place) for place in range(len(matrix))], arm_names, matrix
    return _row_names(grid, name_column, "policy"), arm_names, matrix


def _with_arms_as_rows(
    grid: Grid, arm_column: str, columns: list[str], notices: Notices
) -> Named | None:
    """None if only the rows sum to 1: the variants of an A/B test are called arms too."""
    table = grid.table
    matrix, blanks = _with_zeros_for_blanks(grid, columns)
    fitting = sum_to_one(matrix.T)
    if not fitting.all() and sum_to_one(without_extras(table, matrix, columns, blanks)[0]).all():
        return None
    for row, name in enumerate(grid.column(arm_column)):
        if not fitting.any() and is_total(str(name)):
            raise table.error(grid.rows[row], arm_column, _TOTALS_ROW)
    totals = ~fitting & [is_total(table.title(column)) for column in columns]
    note_ignored(table, [c for c, total in zip(columns, totals, strict=True) if total], notices)
    columns = [c for c, total in zip(columns, totals, strict=True) if not total]
    if not columns:
        return None
    names = [table.title(column) for column in columns]
    if len(set(names)) < len(names):
        raise InputError(f"{table.name}, header: a policy appears twice. Give each its own name.")

    def blame(policy: int, arm: int | None, problem: str) -> InputError:
        if arm is not None:
            return table.error(grid.rows[arm], columns[policy], problem)
        return InputError(f"{table.name}, column {quoted(names[policy])}: {problem}")

    title = quoted(table.title(arm_column))
    notices.note(f"{table.name} starts with {title}, so rows are arms and columns are policies.")
    note_blanks(table, blanks, notices)
    matrix = to_probabilities(
        np.ascontiguousarray(matrix[:, ~totals].T), table.name, blame, notices
    )
    return names, _row_names(grid, arm_column, "arm"), matrix


def sum_to_one(matrix: Floats) -> np.ndarray:
    """Roughly, or to 100; this only tells how a table is laid out."""
    sums = matrix.sum(axis=1)
    return (np.abs(sums - 1) < 0.02) | (np.abs(sums - 100) < 2)


def _with_zeros_for_blanks(grid: Grid, columns: list[str]) -> tuple[Floats, np.ndarray]:
    matrix = grid.probabilities(columns)
    blanks = np.isnan(matrix)
    matrix[blanks] = 0.0
    return matrix, blanks


def _refuse_totals_row(
    grid: Grid, name_column: str | None, matrix: Floats, arms: list[str]
) -> None:
    """A first or last row that is no policy, and is named as a total or is the sum of the rest."""
    for row in (len(matrix) - 1, 0) if len(matrix) > 2 else ():
        is_sum = np.allclose(2 * matrix[row], matrix.sum(axis=0), rtol=0.01, atol=1e-3)
        named = name_column is not None and is_total(str(grid.column(name_column)[row]))
        outweighs = matrix[row].sum() > 1.5 * np.median(matrix.sum(axis=1)) > 0
        if outweighs and (is_sum or (named and not _is_policy(grid.table, matrix, arms, row))):
            raise grid.table.error(grid.rows[row], name_column, _TOTALS_ROW)


def _is_policy(table: Table, matrix: Floats, arms: list[str], row: int) -> bool:
    kept = without_extras(table, matrix, arms, np.zeros_like(matrix, dtype=bool))[0]
    return bool(sum_to_one(kept)[row])


def _listed(table: Table, columns: list[str]) -> str:
    return ", ".join(quoted(table.title(column)) for column in columns[:10])


def note_ignored(table: Table, columns: list[str], notices: Notices) -> None:
    if columns:
        titles = _listed(table, columns)
        notices.note(f"{table.name}: ignored columns that hold no probabilities: {titles}.")


def note_blanks(table: Table, blanks: np.ndarray, notices: Notices) -> None:
    if blanks.any():
        notices.note(f"{table.name}: {blanks.sum():,} blank cells were read as probability 0.")


def _row_names(grid: Grid, column: str, kind: str) -> list[str]:
    names = grid.table.as_names(grid.column(column), grid.rows, column)
    if not names.is_unique().all():
        row = int((~names.is_first_distinct()).arg_true()[0])
        problem = f"the {kind} {quoted(names[row])} appears twice. Give each its own name."
        raise grid.table.error(grid.rows[row], column, problem)
    return names.to_list()


def without_extras(
    table: Table, matrix: Floats, arms: list[str], blanks: np.ndarray
) -> tuple[Floats, list[str], np.ndarray]:
    """Leave out numeric columns such as an id or a total, if the rest are then probabilities."""
    if np.abs(matrix.sum(axis=1) - 1).max() < 1e-5:
        return matrix, arms, blanks
    totals = np.array([is_total(table.title(column)) for column in arms])
    kept = (matrix.min(axis=0) >= 0) & (matrix.max(axis=0) <= 1) & ~totals
    surplus = matrix[:, kept].sum(axis=1) - 1
    # One column of numbers between 0 and 1, a score for example, may be exactly the surplus.
    # In just a row or two, that could be a typo.
    matches = kept & np.isclose(matrix, surplus[:, None], rtol=0, atol=1e-9).all(axis=0)
    if matches.sum() == 1 and np.count_nonzero(surplus > 1e-9) > 2:
        kept &= ~matches
    if kept.all() or not kept.any() or beyond_rounding(matrix[:, kept]).any():
        return matrix, arms, blanks
    arms = [column for column, keep in zip(arms, kept, strict=True) if keep]
    return np.ascontiguousarray(matrix[:, kept]), arms, blanks[:, kept]


def arm_titles(table: Table, columns: list[str], *, headed: bool = False) -> list[str]:
    titles = [table.title(column) for column in columns]
    numbers = pl.Series(titles).cast(pl.Float64, strict=False)
    is_policy = not numbers.has_nulls() and abs(numbers.to_numpy().sum() - 1) < 0.01
    headed = headed or table.find("policy") is not None
    if is_policy and not headed and titles not in (["0", "1"], ["1"]):
        raise InputError(f"{table.name} has no header. Add a first row that names the arms.")
    seen: dict[str, str] = {}
    for title in titles:
        key = form if (form := fold(title)).isdigit() else title
        if key in seen:
            raise InputError(
                f"{table.name}, header, column {quoted(title)}: this arm already has the column "
                f"{quoted(seen[key])}. Give each arm one column."
            )
        seen[key] = title
    return titles
