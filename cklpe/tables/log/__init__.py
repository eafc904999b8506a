"""Reading a log: which column plays which role, its rows, and their sums."""
