"""Given many candidate policies for a bandit: what data to collect, and which policy is best.

The names below and those of `cklpe.blocks` are the whole public API. Other submodules are private.
"""

from cklpe.errors import InputError
from cklpe.practice.design import design
from cklpe.practice.find_best import find_best
from cklpe.practice.select import Selection, select
from cklpe.sweep.calling import run_sweep
from cklpe.tables.plans import Plan

__all__ = ["InputError", "Plan", "Selection", "design", "find_best", "run_sweep", "select"]
