"""Given many candidate policies for a bandit: what data to collect, and which policy is best.

The names below and those of `cklpe.blocks` are the whole public API. Other submodules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cklpe.errors import InputError

if TYPE_CHECKING:
    from cklpe.practice.design import design
    from cklpe.practice.find_best import find_best
    from cklpe.practice.select import select
    from cklpe.practice.selection import Selection
    from cklpe.sweep.calling import run_sweep
    from cklpe.tables.plans.plan import Plan

__all__ = ["InputError", "Plan", "Selection", "design", "find_best", "run_sweep", "select"]

# Each is loaded on first use, so that a command or a worker loads only what it needs.
_MODULES = {
    "design": "practice.design",
    "find_best": "practice.find_best",
    "select": "practice.select",
    "Selection": "practice.selection",
    "run_sweep": "sweep.calling",
    "Plan": "tables.plans.plan",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'cklpe' has no attribute {name!r}")
    return getattr(import_module(f"cklpe.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
