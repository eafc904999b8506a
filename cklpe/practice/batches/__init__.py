"""The batches of `cklpe next` and `find_best`."""
