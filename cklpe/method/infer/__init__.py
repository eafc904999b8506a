"""From scores to what can be claimed: variances, guards, bounds and the ranking."""
