"""Sweeps: from a command line to shards on Ray, results on disk and runs in MLflow."""
