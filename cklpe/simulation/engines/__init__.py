"""Fixed-budget runs of a method, vectorised over R runs at once.

Engines `by_arm` keep only each arm's totals, and see a pair of context and arm as one arm. Those
`by_pair` keep what a reward model needs. `selectors` picks the one for a cell.
"""
