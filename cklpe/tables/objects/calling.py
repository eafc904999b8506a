"""Calling a user's function with the kind of table that it was written for."""

import dis
import re
import traceback
from collections.abc import Callable, Mapping, Sequence, Sized
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError, describe
from cklpe.files.names import listed
from cklpe.notices import Notices
from cklpe.tables.objects.rows import GivenRows

Function = Callable[[Any], Any]

_ERRORS_OF_MISUSE = (
    *(AssertionError, AttributeError, LookupError, NotImplementedError, TypeError, ValueError),
    pl.exceptions.PolarsError,
)
_NAMES_A_KIND = re.compile(r"DataFrame|pandas|polars|numpy|ndarray|InvalidIndexError", re.I)
_ABOUT_A_CALL = re.compile(r"callable|argument|Expr")
_ABOUT_TEXT = re.compile(r"str|utf8|object|<U\d", re.I)  # as the libraries name its types
_INDEXED_AS_ANOTHER_KIND = re.compile(r"InvalidIndexError|IndexError: only integers")


class Form(Enum):
    PANDAS = "a pandas frame"
    ARRAY = "a NumPy array"
    POLARS = "a polars frame"

    def of(self, rows: GivenRows) -> Any:
        if self is Form.ARRAY:
            return rows.as_array()
        return rows.as_pandas() if self is Form.PANDAS else rows.as_polars()


def forms_for(rows: GivenRows, first: Form | None = None) -> list[Form]:
    """The kinds of table to try on a function, the likeliest first."""
    # Polars would compare a number with one that is stored as text, by the alphabet.
    given = Form.POLARS if rows.prefers_polars and not rows.numbers_in_text() else Form.PANDAS
    return list(dict.fromkeys([first or given, given, *Form]))


def call(
    function: Function, rows: GivenRows, forms: Sequence[Form], whose: str, notices: Notices
) -> Any:
    """The function's answer on the first of `forms` that it accepts.

    Nothing but an exception tells what a function was written for. One that another form could
    not have spared ends the search, and the one that is reported is the function's own.
    """
    failures: list[tuple[Form, Exception]] = []
    if answers := _answers(function, rows, forms, failures):
        return _with_codes_as_meant(function, rows, forms, answers[0]) if rows.codes else answers[0]
    own = (failure for failure in failures if not _wants_another_form(failure[1], rows))
    form, error = next(own, failures[0])
    about_text = _may_be_misuse(error) and _ABOUT_TEXT.search(str(error))
    numbers = rows.numbers_in_text() if about_text else []
    if numbers and (answers := _answers(function, rows.with_columns(numbers), forms, [])):
        if converted := [cells.name for cells in numbers if cells.name not in rows.codes]:
            notices.warn(
                f"{whose} failed on the text in {listed(converted)}, and got the numbers that it "
                "spells. Give each column the type that is expected."
            )
        return answers[0]
    if type(error).__name__ == "NotFittedError":
        raise InputError(f"{whose} is not fitted. Call its `fit` first.") from error
    raise InputError(
        f"{whose} raised {describe(error)[:300]}{_place(error)}. It got all {len(rows):,} rows at "
        f"once, as {form.value} of {listed(rows.titles)}."
    ) from error


def _answers(
    function: Function,
    rows: GivenRows,
    forms: Sequence[Form],
    failures: list[tuple[Form, Exception]],
) -> list[Any]:
    """A list of the first usable answer, or an empty one. Exceptions are added to `failures`."""
    misfits = []
    for form in forms:
        if form is Form.POLARS and failures and _is_about_types(failures[0][1]):
            continue
        table = form.of(rows)
        try:
            answer = function(table)
        except Exception as error:
            failures.append((form, error))
            if _may_be_misuse(error):
                continue
            break
        if _could_be_choices(answer, len(rows)) or (form is Form.PANDAS and not failures):
            return [answer]
        if not failures:  # or else it would hide the exception
            misfits.append(answer)
    return misfits[:1]


def _could_be_choices(answer: Any, count: int) -> bool:
    """Code for one kind of table may run on another, and give nonsense."""
    if isinstance(answer, pl.Series) and answer.has_nulls():  # where pandas compares to False
        return False
    if type(answer) in (str, int) or isinstance(answer, Mapping) or hasattr(answer, "iloc"):
        return True
    return isinstance(answer, Sized) and getattr(answer, "ndim", 1) > 0 and len(answer) == count


def _with_codes_as_meant(
    function: Function, rows: GivenRows, forms: Sequence[Form], answer: Any
) -> Any:
    """In a text file, 02139 may be text or a number, and a wrong guess raises no error.

    A function whose `answer` stays when all such text is garbled does not know it as text.
    """
    garbled = [("?" + rows.frame[title]).alias(title) for title in rows.codes]
    others = _answers(function, rows.with_columns(garbled), forms, [])
    if not others or not _are_equal(others[0], answer):
        return answer
    on_numbers = _answers(function, rows.with_columns(rows.numbers_in_text()), forms, [])
    return on_numbers[0] if on_numbers else answer


def _are_equal(one: Any, other: Any) -> bool:
    def cells(answer: Any) -> list[Any]:
        parts = answer.values() if isinstance(answer, dict) else [answer]
        return [np.asarray(part).astype(str).tolist() for part in parts]  # text, so NaN is NaN

    return cells(one) == cells(other)


def _may_be_misuse(error: Exception) -> bool:
    """Whether it could come from getting another kind of table than was expected."""
    if _NAMES_A_KIND.search(describe(error)):
        return True
    lacks_a_column = isinstance(error, KeyError) and all(isinstance(a, str) for a in error.args)
    guards_a_type = isinstance(error, TypeError | AssertionError)
    deliberate = _was_raised_on_purpose(error) and not guards_a_type
    return isinstance(error, _ERRORS_OF_MISUSE) and not lacks_a_column and not deliberate


def _is_about_types(error: Exception) -> bool:
    """Such as `>` on text, or on categories without an order. Polars would go by the alphabet."""
    text = describe(error)
    is_about_the_table = _ABOUT_A_CALL.search(text) or _NAMES_A_KIND.search(text)
    return isinstance(error, TypeError) and not is_about_the_table


def _wants_another_form(error: Exception, rows: GivenRows) -> bool:
    """Whether it surely comes from the kind of table."""
    import pandas as pd

    if not isinstance(error, AttributeError):
        return bool(_INDEXED_AS_ANOTHER_KIND.match(describe(error)))
    kinds = (pd.DataFrame, pd.Series, pl.DataFrame, pl.Series, np.ndarray)
    name = error.name or ""
    if not isinstance(error.obj, kinds) or hasattr(type(error.obj), name):
        return False
    return name in rows.titles or any(hasattr(kind, name) for kind in kinds)


def _was_raised_on_purpose(error: Exception) -> bool:
    """Whether the exception comes from a `raise` statement in the user's function's own file."""
    steps = []
    step = error.__traceback__
    while step := step and step.tb_next:  # the first is our call
        steps.append(step)
    if not steps:
        return False
    code = steps[-1].tb_frame.f_code
    is_own = code.co_filename == steps[0].tb_frame.f_code.co_filename
    return is_own and dis.opname[code.co_code[steps[-1].tb_lasti]] == "RAISE_VARARGS"


def _place(error: Exception) -> str:
    """The last line of the function's own file that ran."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
