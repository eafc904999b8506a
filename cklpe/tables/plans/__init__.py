"""Plans, and the folders that keep them."""
