"""MLflow: logging runs, and its UI."""
