"""Reading policies, from a table in any layout, from arrays or from fitted models."""

from cklpe.tables.policies.named import Policies, read_policies

__all__ = ["Policies", "read_policies"]
