"""From cells to each policy's value: weights, reward models and scores."""
