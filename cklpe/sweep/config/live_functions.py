"""Functions that exist only in memory, as in a notebook, written out as plug-ins."""

import dis
import io
import json
import marshal
import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle  # type: ignore[import-untyped]

from cklpe.errors import InputError, describe
from cklpe.resources import resource_folder
from cklpe.simulation.plugins.user_modules import is_installed
from cklpe.sweep.config.local_code import code_folders, gather, is_compiled


def _portable(code: CodeType) -> CodeType:
    """`code` with a file name that lasts. Refuses it if it imports a module of the user's."""
    # Such an import would run on a worker, from a file that neither travels nor is watched.
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME" and gather(step.argval, code_folders([])).sources:
            raise InputError(
                f"{code.co_name} imports your module {step.argval} in its body. Import it outside "
                "the function, so that it travels to the workers."
            )
    inner = tuple(_portable(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    # Jupyter's name for a cell tells the user nothing, and changes with every restart.
    file = "a notebook cell" if "ipykernel_" in code.co_filename else code.co_filename
    return code.replace(co_consts=inner, co_filename=file)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, CodeType):
            return super().reducer_override(value)
        # cloudpickle would drop the file's name. Marshal's format 2 gives equal code equal bytes.
        return marshal.loads, (marshal.dumps(_portable(value), 2),)


def _own_modules() -> list[ModuleType]:
    """The imported top-level modules that are the user's, and pure Python."""
    modules = []
    for name, module in list(sys.modules.items()):
        if "." in name or name == "__main__" or getattr(module, "__name__", None) != name:
            continue
        folders = list(vars(module).get("__path__", ()))
        place = vars(module).get("__file__") or next(iter(folders), None)
        if place and not is_installed(place) and not any(is_compiled(Path(f)) for f in folders):
            modules.append(module)
    return modules


def _pickled(name: str, function: Callable[..., Any]) -> bytes:
    """With all that it uses from the user's own modules, which a worker could not import."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _own_modules() if module.__name__ not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    content = io.BytesIO()
    try:
        _Pickler(content).dump(function)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to the workers ({describe(error)}). Let it use no open file, "
            "lock or connection from outside its body."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()


def _name(function: Any) -> str:
    """`tempered`, or `tempered_power_0.5` for a `partial` of it."""
    if not isinstance(function, partial):
        return getattr(function, "__name__", type(function).__name__)
    plain = {k: v for k, v in function.keywords.items() if isinstance(v, int | float | str)}
    return "_".join([_name(function.func), *(f"{key}_{value}" for key, value in plain.items())])


def as_override(group: str, methods: Any, conf: Path) -> str:
    """`group=a,b` for names and functions. Each function gets its two files in `conf`."""
    is_list = isinstance(methods, Sequence) and not isinstance(methods, str)
    listed = methods if is_list else [methods]
    taken = {path.stem for path in (resource_folder("conf") / group).glob("*.yaml")}
    taken |= {method for method in listed if isinstance(method, str)}
    names = []
    for method in listed:
        if isinstance(method, str):
            names.append(method)
            continue
        if not callable(method):
            raise InputError(f"{group}={method!r} is not valid. Give a name or a function.")
        name = stem = re.sub(r"[^A-Za-z0-9_.-]", "", _name(method))[:80] or group
        count = 1
        while name in taken:
            count += 1
            name = f"{stem}_{count}"
        taken.add(name)
        names.append(name)
        module = f"live_{group}_{name.replace('.', 'p').replace('-', 'm')}"
        text = f"import pickle\nfunction = pickle.loads({_pickled(name, method)!r})\n"
        (conf / f"{module}.py").write_text(text, encoding="utf-8")
        (conf / group).mkdir(exist_ok=True)
        (conf / group / f"{name}.yaml").write_text(json.dumps({"_target_": f"{module}.function"}))
    if not names:
        raise InputError(f"{group} is an empty list. Give at least one name or function.")
    return f"{group}={','.join(names)}"
