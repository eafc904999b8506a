"""What to collect: behavior policies, clustering, allocation and adaptive batches."""
