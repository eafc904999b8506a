# Importance sampling on each cluster's own samples, as in the paper
name: ips
