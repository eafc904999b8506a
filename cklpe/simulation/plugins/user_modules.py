"""A user's modules as text, so that they can travel with a task and run where their files are not.

They are imported into a package that is named after their digest. So they never meet an installed
module of the same name, or an earlier version of themselves.
"""

import builtins
import hashlib
import importlib
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

_PREFIX = "_cklpe_user_"


@dataclass(frozen=True)
class ModuleSource:
    path: str  # on the driver, for messages
    text: bytes
    is_package: bool


@dataclass(frozen=True, eq=False)
class UserModules:
    """Modules by name. It is also their finder and loader, in the sense of `importlib`."""

    sources: Mapping[str, ModuleSource]

    @cached_property
    def digest(self) -> str:
        """Leaves out the paths, so that a project can be moved."""
        texts = sorted((name, source.text) for name, source in self.sources.items())
        return hashlib.sha256(repr(texts).encode()).hexdigest()[:16]

    def module(self, name: str) -> ModuleType:
        """The user's module of this name, or else the installed one."""
        if name not in self.sources:
            return importlib.import_module(name)
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        return importlib.import_module(f"{_PREFIX}{self.digest}.{name}")

    def find_spec(self, fullname: str, *_: Any, **__: Any) -> ModuleSpec | None:
        root, _dot, name = fullname.partition(".")
        if root != _PREFIX + self.digest or (name and name not in self.sources):
            return None
        loader: Any = self
        return ModuleSpec(fullname, loader, is_package=not name or self.sources[name].is_package)

    def create_module(self, spec: ModuleSpec) -> None:
        """Asks for an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        if source := self.sources.get(module.__name__.partition(".")[2]):
            own = vars(builtins) | {"__import__": self._import}
            vars(module).update(__file__=source.path, __builtins__=own)
            exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))

    def _import(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        """The `__import__` of these modules, by which they find each other under the prefix."""
        top = name.partition(".")[0]
        if level or top not in self.sources:
            return builtins.__import__(name, globals, locals, fromlist, level)
        found = builtins.__import__(f"{_PREFIX}{self.digest}.{name}", fromlist=fromlist)
        return found if fromlist else self.module(top)


def forget_user_modules() -> None:
    """Drop every module imported this way, and with it whatever it has kept in its globals."""
    sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, UserModules)]
    for name in [name for name in list(sys.modules) if name.startswith(_PREFIX)]:
        del sys.modules[name]


def is_installed(path: str | Path) -> bool:
    """Whether `path` belongs to Python, to an installed library or to cklpe, and not to a user."""
    path = Path(path).resolve()
    homes = Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[1]
    in_library = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(in_library) or any(map(path.is_relative_to, homes))
