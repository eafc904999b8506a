"""Given many candidate policies for a bandit: what data to collect, and which policy is best.

The names below and those of `cklpe.blocks` are the whole public API. Other submodules are private.
"""

from cklpe.errors import InputError
from cklpe.practice.finding import find_best
from cklpe.practice.planning import design
from cklpe.practice.selection import Selection, select
from cklpe.sweep.calling import run_sweep
from cklpe.tables.plans import Plan

__all__ = ["InputError", "Plan", "Selection", "design", "find_best", "run_sweep", "select"]
