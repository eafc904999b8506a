"""Finding a user's module, and the modules of theirs that it imports."""

import ast
import sys
from collections.abc import Iterator, Sequence
from importlib.util import resolve_name
from pathlib import Path

from cklpe.simulation.plugins.user_modules import ModuleSource, UserModules, is_installed


def code_folders(config_dirs: Sequence[Path]) -> list[Path]:
    """Beside each config folder, in it, the working folder, then the rest of Python's path."""
    near = [folder for config in config_dirs for folder in (config.parent, config)]
    on_path = [Path(entry).resolve() for entry in sys.path if not is_installed(entry)]
    return list(dict.fromkeys([*near, Path.cwd(), *on_path]))


def _source(folder: Path, name: str) -> ModuleSource | None:
    base = folder.joinpath(*name.split("."))
    for path in (base / "__init__.py", base.with_suffix(".py")):
        if path.is_file():
            return ModuleSource(str(path), path.read_bytes(), path.name == "__init__.py")
    return None


def is_compiled(package: Path) -> bool:
    """Such a package cannot travel as text, so it has to be installed on the workers."""
    return any(path.suffix in (".so", ".pyd") for path in package.rglob("*"))


def _with_packages(name: str, folders: Sequence[Path]) -> dict[str, ModuleSource]:
    """The module `name` and the packages around it; nothing if it is not the user's."""
    parts = name.split(".")
    if parts[0] == "cklpe" or not all(map(str.isidentifier, parts)):
        return {}
    for folder in folders:
        if _source(folder, name) and not is_compiled(folder / parts[0]):
            names = (".".join(parts[: end + 1]) for end in range(len(parts)))
            return {each: _source(folder, each) or ModuleSource("", b"", True) for each in names}
    return {}


def _imports(name: str, source: ModuleSource) -> Iterator[str]:
    """Every name that may be a module which `source` imports, inside its functions too."""
    try:
        tree = ast.parse(source.text)
    except (SyntaxError, ValueError):
        return  # reported, with its line, when the module is loaded
    package = name if source.is_package else name.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            # Under a made-up root, so that neighbours outside any package find each other too.
            inside = f"root.{package}".rstrip(".")
            if node.level > inside.count(".") + 1:
                continue
            base = resolve_name("." * node.level + (node.module or ""), inside)
            for each in (base, *(f"{base}.{alias.name}" for alias in node.names)):
                yield each.partition(".")[2] if node.level else each


def gather(module: str, folders: Sequence[Path]) -> UserModules:
    """`module` and all that it imports from `folders`; nothing if it is not the user's."""
    sources: dict[str, ModuleSource] = {}
    waiting = [module]
    seen = {module}
    while waiting:
        for name, source in _with_packages(waiting.pop(), folders).items():
            if name not in sources:
                sources[name] = source
                imported = set(_imports(name, source)) - seen
                seen |= imported
                waiting += sorted(
                    each for each in imported if each.split(".")[0] not in sys.stdlib_module_names
                )
    return UserModules(sources)
