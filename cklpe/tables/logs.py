"""Logs: `arm, reward`, and where known `propensity` and `behavior`.

A log is reduced in one streaming pass to a group per behavior policy and arm. Only if that pass
meets something irregular is the log loaded, to read the numbers with care or to name the cell.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.numbers import is_numeric, read_numbers, require
from cklpe.files.sources import open_table
from cklpe.files.table import OVERFLOW, ROW, Table
from cklpe.tables.policies import Policies

_REWARD, _PROPENSITY = pl.col("reward"), pl.col("propensity")
_SMALLEST_PROPENSITY = 1e-100  # its inverse square must stay finite
_LARGEST_REWARD = 1e50


@dataclass(frozen=True)
class LogColumns:
    arm: str = "arm"
    reward: str = "reward"
    propensity: str | None = None  # None: `propensity` if there is one; "": none


@dataclass(frozen=True)
class Log:
    table: Table
    columns: dict[str, str]  # the table's column for arm, reward, and those others that it has
    # behavior, arm (position), row (the first), lowest, highest, p_low, p_high, and for each power
    # k of 1 / propensity: mass{k}, mean{k}, scatter{k}
    groups: pl.DataFrame

    def error(self, row: int, role: str, problem: str) -> InputError:
        return self.table.error(row, self.columns.get(role), problem)

    def row_of(self, role: str, value: float, start: int) -> int:
        """The first row from `start` on whose reward or propensity is `value`."""
        rows = _checked_rows(self.table, self.columns)
        return self.table.run(rows.filter(pl.col(role) == value, pl.col(ROW) >= start))[ROW][0]


def _find_columns(table: Table, wanted: LogColumns) -> dict[str, str]:
    found: dict[str, str | None] = {
        role: table.require(title, f"Name the right one with --{role}-column.")
        for role, title in vars(wanted).items()
        if title
    }
    if wanted.propensity is None:
        found["propensity"] = table.find("propensity")
        similar = [
            cell for cell in table.header if any(w in cell.lower() for w in ("propens", "pscore"))
        ]
        if similar and found["propensity"] is None:
            raise InputError(
                f"{table.name} has a column {similar[0]!r}. Use it with --propensity-column "
                f"{similar[0]}, or ignore it with --propensity-column ''."
            )
    columns = {role: column for role, column in found.items() if column is not None}
    if len(set(columns.values())) < len(columns):
        raise InputError(f"{table.name}: arm, reward and propensity must be different columns.")
    behavior = table.find("behavior") or table.find("behaviour")
    return columns | ({"behavior": behavior} if behavior and behavior not in found.values() else {})


def _plain_rows(table: Table, columns: dict[str, str]) -> pl.LazyFrame | None:
    """The rows with numbers read the plain way, and `filled` to show where that failed."""
    schema = table.rows.collect_schema()
    numbers = {role: columns[role] for role in ("reward", "propensity") if role in columns}
    if not all(is_numeric(schema[c]) or schema[c] == pl.String for c in numbers.values()):
        return None
    if any(schema[column].is_nested() for column in columns.values()):
        return None
    return table.rows.select(
        ROW,
        table.overflows.alias(OVERFLOW),
        *(
            (pl.col(c).cast(pl.Float64, strict=False) if role in numbers else pl.col(c)).alias(role)
            for role, c in columns.items()
        ),
        filled=pl.col(columns["reward"]).is_not_null(),
    )


def _checked_rows(table: Table, columns: dict[str, str]) -> pl.LazyFrame:
    """The same rows with numbers in any style, or an error that names the first bad cell."""
    frame = table.load(list(columns.values()))
    roles = [role for role in ("reward", "propensity") if role in columns]
    numeric = [columns[role] for role in roles]
    values = read_numbers(table, frame, numeric, probabilities=numeric[1:], blanks=True)
    blank = np.isnan(values[:, 0])
    table.names(frame.filter(~blank), columns["arm"])
    small = blank | (np.abs(values[:, 0]) <= _LARGEST_REWARD)
    require(table, frame, numeric[0], small, "rewards must stay below 1e50. Use larger units.")
    if "propensity" in columns and not np.isnan(values[~blank, 1]).all():
        chances = values[:, 1]
        hint = "It is the probability that the row's arm had of being played."
        if np.nanmax(chances) <= 0 and np.nanmin(chances) < 0:
            hint = "These look like log-probabilities; take exp() of them first."
        valid = blank | ((chances >= _SMALLEST_PROPENSITY) & (chances <= 1))
        require(table, frame, numeric[1], valid, f"a propensity is above 0 and at most 1. {hint}")
    return frame.lazy().select(
        ROW,
        pl.col(ROW).is_null().alias(OVERFLOW),
        *(pl.col(c).alias(role) for role, c in columns.items() if role not in roles),
        *(pl.Series(role, values[:, i]).fill_nan(None) for i, role in enumerate(roles)),
        filled=pl.Series(~blank),
    )


def _group(table: Table, rows: pl.LazyFrame, columns: dict[str, str]) -> pl.DataFrame:
    # Sums of rewards near 1e9 would lose a small spread, so they are taken from the first reward.
    first = table.run(rows.select("reward").drop_nulls().head(1))
    origin = first.item() if len(first) else 0.0
    step = _REWARD - origin
    sums = {"mass0": _REWARD.count(), "first0": step.sum(), "second0": (step * step).sum()}
    sums |= {"lowest": _REWARD.min(), "highest": _REWARD.max(), "filled": pl.col("filled").sum()}
    sums |= {"rows": pl.len(), ROW: pl.col(ROW).min(), OVERFLOW: pl.col(OVERFLOW).any()}
    if "propensity" in columns:
        # Adding 0 · reward blanks the propensity of a row that has no reward.
        rows = rows.with_columns(propensity=_PROPENSITY + 0 * _REWARD)
        inverse = 1 / _PROPENSITY
        term = step * inverse
        sums |= {"p_low": _PROPENSITY.min(), "p_high": _PROPENSITY.max(), "known": inverse.count()}
        sums |= {"mass1": inverse.sum(), "first1": term.sum(), "mass2": (inverse * inverse).sum()}
        sums |= {"first2": (term * inverse).sum(), "second2": (term * term).sum()}
    keys = [role for role in ("behavior", "arm") if role in columns]
    groups = table.run(rows.group_by(keys).agg(**sums)).sort(ROW)

    for power in "012" if "propensity" in columns else "0":
        mass, total = pl.col(f"mass{power}").cast(pl.Float64), pl.col(f"first{power}")
        second = pl.col(f"second{power}") if power != "1" else pl.lit(0.0)  # never needed
        scatter = (second - total * (total / mass)).clip(lower_bound=0)
        groups = groups.with_columns(
            mass,
            (origin + total / mass).alias(f"mean{power}"),
            (scatter * (pl.col("lowest") < pl.col("highest"))).alias(f"scatter{power}"),
        )
    names = pl.col(keys).cast(pl.String).str.strip_chars()
    return groups.with_columns(pl.when(names != "").then(names))


def _is_regular(groups: pl.DataFrame) -> bool:
    filled = pl.col("mass0") > 0
    fine = pl.col("arm").is_not_null() & pl.col("second0").is_finite()
    fine &= pl.max_horizontal(pl.col("lowest", "highest").abs()) <= _LARGEST_REWARD
    if "known" in groups:
        fine &= (pl.col("known") == pl.col("mass0")) & pl.col("mass2").is_finite()
        fine &= (pl.col("p_low") >= _SMALLEST_PROPENSITY) & (pl.col("p_high") <= 1)
    read = (pl.col("filled") == pl.col("mass0")) & ~pl.col(OVERFLOW)
    return groups.select((read & (~filled | fine.fill_null(False))).all()).item()


def _refuse_certain_propensities(log: Log) -> None:
    """All 1 is a placeholder or a deterministic logger, unless each behavior plays one arm."""
    arms = log.groups.group_by("behavior").agg(pl.col("arm").n_unique(), pl.col("p_low").min())
    if arms.filter(pl.col("arm") > 1, pl.col("p_low") == 1).height:
        raise log.error(
            log.groups.filter(pl.col("p_low") == 1)[ROW][0],
            "propensity",
            "every propensity is 1, although several arms were played. Log the probability that "
            "each row's arm had. If rewards depend on the arm alone, ignore the column with "
            "--propensity-column ''.",
        )


def _array_columns(array: np.ndarray, wanted: LogColumns, label: str) -> dict[str, np.ndarray]:
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise InputError(f"{label}: an array needs the columns arm, reward and maybe propensity.")
    titles = wanted.arm, wanted.reward, wanted.propensity or "propensity"
    return dict(zip(titles, array.T, strict=False))


def read_log(
    source: Any, label: str, policies: Policies, wanted: LogColumns, notes: list[str]
) -> Log:
    if isinstance(source, np.ndarray):
        source = _array_columns(source, wanted, label)
    table = open_table(source, label, (wanted.arm, wanted.reward, "propensity"), notes)
    columns = _find_columns(table, wanted)
    plain = _plain_rows(table, columns)
    groups = None if plain is None else _group(table, plain, columns)
    if groups is None or groups.is_empty() or not _is_regular(groups):
        groups = _group(table, _checked_rows(table, columns), columns)

    blanks = groups.drop_nulls("arm").select((pl.col("rows") - pl.col("mass0")).sum()).item()
    groups = groups.filter(pl.col("mass0") > 0)
    if groups.is_empty():
        title = table.title(columns["reward"])
        raise InputError(f"{table.name}: the column {title!r} is blank. Fill in the rewards.")
    if blanks:
        notes.append(
            f"{table.name}: {blanks:,.0f} rows have a blank reward and were left out. That is "
            "right if they are not collected yet; if a blank means no reward, write 0."
        )
    if "propensity" in columns and not groups["known"].sum():
        notes.append(f"{table.name}: the column of propensities is blank and was ignored.")
        del columns["propensity"]
    groups = groups.with_columns(
        arm=policies.locate_arms(table, columns["arm"], groups["arm"], groups[ROW], notes),
        behavior=pl.col("behavior") if "behavior" in columns else pl.lit(None, pl.String),
    )
    log = Log(table, columns, groups)
    if "propensity" in columns:
        _refuse_certain_propensities(log)
    return log
