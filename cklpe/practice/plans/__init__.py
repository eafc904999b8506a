"""Making plans, and matching logs to them."""
