"""What the data say: evidence, estimators, intervals and the ranking."""
