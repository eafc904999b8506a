"""A user's own problem, clustering, design or estimator."""
