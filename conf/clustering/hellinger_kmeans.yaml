# KMeans on the square roots of the policies, as in the paper
name: hellinger_kmeans
starts: 5  # the best of this many starts is kept
