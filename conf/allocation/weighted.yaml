# In proportion to each cluster's squared largest weight
name: weighted
