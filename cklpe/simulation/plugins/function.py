"""Calling a user's function, and blaming the right line of theirs when it goes wrong."""

import inspect
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from cklpe.errors import describe
from cklpe.method.arrays import Floats
from cklpe.simulation.plugins.user_modules import UserModules, is_installed

_SUM_TOLERANCE = 1e-5  # lets single precision pass


class PluginError(Exception):
    """A user's function raised, or returned what cannot be used. It fails that cell alone."""


def _code_of(function: Any) -> Any:
    """The code object behind any partials and decorators; None for a compiled function."""
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(function)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


@dataclass(frozen=True)
class Plugin:
    """A user's function and its options, in a form that travels to workers."""

    module: str
    attribute: str
    options: Mapping[str, Any]
    code: UserModules
    version: str  # changes with any edit of the code
    failure: str | None = None  # what already went wrong on the driver; a task then reports it

    @property
    def target(self) -> str:
        return f"{self.module}.{self.attribute}"

    def load(self) -> Callable[..., Any]:
        if self.failure:
            raise PluginError(self.failure)
        try:
            module: Any = self.code.module(self.module)
            return reduce(getattr, self.attribute.split("."), module)
        except (Exception, SystemExit) as error:
            raise PluginError(self._blame(error, None)) from None

    def bound(self) -> Callable[..., Any]:
        """The function with its options, raising nothing but `PluginError`."""
        function = self.load()

        def call(*arguments: Any) -> Any:
            try:
                return function(*arguments, **self.options)
            except (Exception, SystemExit) as error:
                raise PluginError(self._blame(error, _code_of(function))) from None

        return call

    def _blame(self, error: BaseException, code: Any) -> str:
        """Names the innermost line that is the user's, and not a library's."""
        if isinstance(error, SyntaxError) and error.filename:
            return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
        own = [source.path for source in self.code.sources.values()] + [code and code.co_filename]
        lines = [
            f"{frame.filename}, line {frame.lineno}, in {frame.name}"
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename in own
            or (frame.filename.endswith(".py") and not is_installed(frame.filename))
        ]
        return f"{lines[-1] if lines else self.target}: {describe(error)}"

    @property
    def place(self) -> str:
        """Where the function is defined."""
        code = _code_of(self.load())
        if code is None:
            return self.target
        return f"{code.co_filename}, line {code.co_firstlineno}: {code.co_name}"

    def returned(self, what: str) -> PluginError:
        return PluginError(f"{self.place} returned {what}")

    def numbers(self, value: Any, shape: tuple[int, ...] | None, what: str) -> Floats:
        """`value`, which the function returned as `what`, as finite numbers of this shape."""
        try:
            array = np.asarray(value)
        except (TypeError, ValueError, RuntimeError):
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            found = "None" if value is None else f"a {type(value).__name__}"
            raise self.returned(f"{found} as {what}. Return an array of real numbers.")
        if shape is not None and array.shape != shape:
            raise self.returned(f"{what} of shape {array.shape}. Return shape {shape}.")
        if not np.isfinite(array).all():
            raise self.returned(f"NaN or infinity in {what}. Return finite numbers.")
        return array.astype(float)

    def distributions(self, rows: Floats, what: str) -> Floats:
        """`rows`, whose last axis must sum to 1, without the rounding in those sums."""
        if rows.min() < 0:
            raise self.returned(f"the probability {rows.min():g} in {what}. None may be negative.")
        sums = rows.sum(axis=-1, keepdims=True)
        worst = int(np.abs(sums - 1).argmax())
        if abs(sums.flat[worst] - 1) > _SUM_TOLERANCE:
            row = ", ".join(map(str, np.unravel_index(worst, sums.shape)[:-1]))
            subject = f"row {row} sums" if row else "entries sum"
            raise self.returned(
                f"{what} whose {subject} to {sums.flat[worst]:g}, not 1. Divide by the sum."
            )
        return rows / sums
