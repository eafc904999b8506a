"""Reading policies, from a table in any layout, from arrays or from fitted models.

`sources` tells tables from arrays, and `layout` hands a table to `long`, `wide` or `picks`. These
work on `rows`, in which a table without a column of contexts has one context. `arrays` and `models`
give one policy at a time, and `choices` joins those. Each reader returns `Policies`.
"""

from cklpe.tables.policies.named import Policies
from cklpe.tables.policies.sources import read_policies

__all__ = ["Policies", "read_policies"]
