# @package _global_
study:
  description: "The lower bound beside the simulated and the exact failure probability."
  problems:
    - problem=lower_bound policies=5,10,50
clusters: 1
epsilon: 0.001
budgets: [10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10000, 20000, 50000, 100000]
repeats: 1000
