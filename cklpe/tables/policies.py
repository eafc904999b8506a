"""Tables of policies: wide (`policy`, then a column per arm), long, or a bare array."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.names import NameIndex, fold
from cklpe.files.numbers import is_numeric, read_numbers, readings
from cklpe.files.sources import as_path, open_table
from cklpe.files.table import ROW, Table
from cklpe.files.text import GUESSED_ENCODING
from cklpe.method.arrays import Floats, Ints
from cklpe.tables.probabilities import beyond_rounding, to_probabilities

_LONG = ("policy", "arm", "probability")
_INDEX_TITLES = ("", "unnamed: 0", "__index_level_0__")
_TOTAL_TITLES = ("total", "sum")


@dataclass(frozen=True)
class Policies:
    names: list[str]
    arms: list[str]
    matrix: Floats  # (N, K), rows summing to 1

    @cached_property
    def arm_index(self) -> NameIndex:
        return NameIndex(self.arms)

    def locate_arms(
        self, table: Table, column: str, names: pl.Series, rows: pl.Series, notes: list[str]
    ) -> Ints:
        """The position of each of another table's arm names, which stand in `rows` there."""
        distinct = names.unique(maintain_order=True).to_list()
        places = [self.arm_index.find(name) for name in distinct]
        if None in places:
            unknown = [name for name, place in zip(distinct, places, strict=True) if place is None]
            first = pl.DataFrame({"name": names, ROW: rows}).filter(pl.col("name").is_in(unknown))
            name, row = first.sort(ROW).row(0)
            guesses = [note for note in notes if note.endswith(GUESSED_ENCODING)]
            problem = self.arm_index.explain_miss(name, distinct)
            raise table.error(row, column, " ".join([problem, *guesses]))
        return names.replace_strict(distinct, places, return_dtype=pl.Int64).to_numpy()


def read_policies(source: Any, notes: list[str]) -> Policies:
    """Policies from a path, a frame or an array. What was assumed is appended to `notes`."""
    path = as_path(source)
    if path is not None:
        with path.open("rb") as file:
            magic = file.read(6)
        if magic == b"\x93NUMPY":
            return _from_array(_load_array(path), str(path), notes)
        if not magic.startswith(b"PAR1"):
            size, fix = path.stat().st_size, "Save it as Parquet or .npy."
            limits.refuse_past(limits.LOADED_FILE_BYTES, size, f"{path}, in bytes", fix)
    elif isinstance(source, np.ndarray | list | tuple):
        return _from_array(source, "the policies", notes)
    table = open_table(source, "the policies", _LONG, notes)
    if table.find("arm") is not None and table.find("policy") is not None:
        return _from_long(table, notes)
    return _from_wide(table, notes)


def _check_size(name: str, policies: int, arms: int) -> None:
    fix = "Leave out policies that are out of the question, or merge rare arms."
    limits.refuse_past(limits.PROBABILITIES, policies * arms, f"{name}, policies × arms", fix)


def _load_array(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError):
        raise InputError(f"{path} is damaged or holds objects. Save an array of numbers.") from None


def _from_array(source: Any, name: str, notes: list[str]) -> Policies:
    try:
        array = np.atleast_2d(source)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 2 or array.size == 0 or array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be numbers, with a row per policy and a column per arm.")
    _check_size(name, *array.shape)
    matrix = np.array(array, dtype=float, order="C")

    def blame(policy: int, arm: int | None, problem: str) -> InputError:
        column = "" if arm is None else f", column {arm}"
        return InputError(f"{name}, row {policy}{column} (counting from 0): {problem}")

    if not np.isfinite(matrix).all():
        policy, arm = np.argwhere(~np.isfinite(matrix))[0]
        raise blame(policy, arm, f"{matrix[policy, arm]} is not a probability. Fill in its value.")
    notes.append(f"{name}: an array has no names, so policies and arms are numbered from 0.")
    names, arms = ([str(place) for place in range(size)] for size in matrix.shape)
    return Policies(names, arms, to_probabilities(matrix, name, blame, notes))


def _holds_numbers(cells: pl.Series) -> bool:
    if cells.dtype != pl.String:
        return is_numeric(cells.dtype) and cells.dtype != pl.Boolean
    sample = cells.drop_nulls().head(50)
    if sample.cast(pl.Float64, strict=False).count() == len(sample):
        return True
    return 2 * readings(sample).min_horizontal().count() >= len(sample)


def _from_wide(table: Table, notes: list[str]) -> Policies:
    columns = [str(place) for place in range(len(table.header))]
    _check_size(table.name, table.run(table.rows.select(pl.len())).item(), len(columns) - 1)
    frame = table.load(columns)
    columns = [c for c in columns if table.title(c) or frame[c].count()]
    indexes = [c for c in columns if fold(table.title(c)) in _INDEX_TITLES]
    words = [c for c in columns if not _holds_numbers(frame[c])]
    name_column = table.find("policy") or next(iter(words + indexes), None)
    arms = [c for c in columns if c != name_column and c not in indexes and c not in words]
    if not arms:
        raise InputError(
            f"{table.name} has no column of probabilities. Give `policy` and a column per arm, "
            "or the columns `policy, arm, probability`."
        )
    matrix = read_numbers(table, frame, arms, probabilities=set(arms), blanks=True)
    blanks = np.isnan(matrix)
    matrix[blanks] = 0.0
    matrix, arms, blanks = _without_extras(table, matrix, arms, blanks)
    ignored = sorted(set(columns) - {name_column, *arms, *indexes}, key=int)
    if name_column is None and columns[0] in ignored:  # numeric ids under another title
        name_column = ignored.pop(0)
    if ignored:
        titles = ", ".join(repr(table.title(c)) for c in ignored[:10])
        notes.append(f"{table.name}: ignored columns that hold no probabilities: {titles}.")
    if blanks.any():
        notes.append(f"{table.name}: {blanks.sum():,} blank cells were read as probability 0.")

    def blame(policy: int, arm: int | None, problem: str) -> InputError:
        if arm is None and blanks[policy].any():
            arm, problem = int(blanks[policy].argmax()), f"the cell is blank, and {problem}"
        elif arm is None and ignored:
            problem += f" Not counted, as they hold no probabilities: {titles}."
        return table.error(frame[ROW][policy], None if arm is None else arms[arm], problem)

    arm_names = _arm_titles(table, arms)
    matrix = to_probabilities(matrix, table.name, blame, notes)
    if name_column is None:
        notes.append(f"{table.name} has no column `policy`, so policies are numbered from 0.")
        return Policies([str(place) for place in range(len(frame))], arm_names, matrix)
    names = table.names(frame, name_column)
    if not names.is_unique().all():
        row = int((~names.is_first_distinct()).arg_true()[0])
        problem = f"the policy {names[row]!r} appears twice. Give each its own name."
        raise table.error(frame[ROW][row], name_column, problem)
    return Policies(names.to_list(), arm_names, matrix)


def _without_extras(
    table: Table, matrix: Floats, arms: list[str], blanks: np.ndarray
) -> tuple[Floats, list[str], np.ndarray]:
    """Leave out numeric columns such as an id or a total, if the rest are then probabilities."""
    if np.abs(matrix.sum(axis=1) - 1).max() < 1e-5:
        return matrix, arms, blanks
    totals = np.array([fold(table.title(column)) in _TOTAL_TITLES for column in arms])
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


def _arm_titles(table: Table, columns: list[str]) -> list[str]:
    titles = [table.title(column) for column in columns]
    numbers = pl.Series(titles).cast(pl.Float64, strict=False)
    is_policy = not numbers.has_nulls() and abs(numbers.to_numpy().sum() - 1) < 0.01
    if is_policy and table.find("policy") is None and titles not in (["0", "1"], ["1"]):
        raise InputError(f"{table.name} has no header. Add a first row that names the arms.")
    seen: dict[str, str] = {}
    for title in titles:
        key = fold(title) if fold(title).isdigit() else title
        if key in seen:
            raise InputError(
                f"{table.name}, header, column {title!r}: this arm already has the column "
                f"{seen[key]!r}. Give each arm one column."
            )
        seen[key] = title
    return titles


def _codes(names: pl.Series, *, folded: bool) -> tuple[list[str], Ints]:
    """The distinct names in order of appearance, and each row's position among them."""
    distinct = names.unique(maintain_order=True).to_list()
    firsts: dict[str, tuple[int, str]] = {}
    places = [
        firsts.setdefault(fold(name) if folded else name, (len(firsts), name))[0]
        for name in distinct
    ]
    codes = names.replace_strict(distinct, places, return_dtype=pl.Int64).to_numpy()
    return [name for _, name in firsts.values()], codes


def _from_long(table: Table, notes: list[str]) -> Policies:
    fix = "A long table has the columns `policy, arm, probability`."
    policy, arm, probability = (table.require(title, fix) for title in _LONG)
    frame = table.load([policy, arm, probability])
    values = read_numbers(table, frame, [probability], probabilities=[probability])[:, 0]
    # Spellings such as `7` and `7.0` are one name, unless that makes a pair appear twice.
    for fold_policies, fold_arms in ((True, True), (False, True), (True, False), (False, False)):
        names, rows = _codes(table.names(frame, policy), folded=fold_policies)
        arms, places = _codes(table.names(frame, arm), folded=fold_arms)
        repeated = ~pl.Series(rows * len(arms) + places).is_first_distinct()
        if not repeated.any():
            break
    else:
        row = int(repeated.arg_true()[0])
        problem = f"{names[rows[row]]!r} already has a probability for {arms[places[row]]!r}."
        raise table.error(frame[ROW][row], arm, f"{problem} Keep one row per policy and arm.")
    _check_size(table.name, len(names), len(arms))
    matrix = np.zeros((len(names), len(arms)))
    matrix[rows, places] = values

    def blame(faulty: int, place: int | None, problem: str) -> InputError:
        row = int(((rows == faulty) & (True if place is None else places == place)).argmax())
        return table.error(frame[ROW][row], probability, f"policy {names[faulty]!r}: {problem}")

    return Policies(names, arms, to_probabilities(matrix, table.name, blame, notes))
