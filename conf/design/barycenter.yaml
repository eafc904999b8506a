# The mean policy, as in the paper
name: barycenter
