"""Simulated problems, and what one seed of the pipeline does on them."""
