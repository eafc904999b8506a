"""The mathematics, on arrays. N policies, K arms, M clusters, R runs."""
