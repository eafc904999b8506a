# The two-arm construction behind the lower bound; needs N ≥ 3
name: lower_bound
