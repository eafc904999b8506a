# The same number of samples for every cluster, as in the paper
name: equal
