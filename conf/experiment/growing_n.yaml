# @package _global_
study:
  description: >-
    As N grows, σ tends to 198 in the three-arm example, and the barycenter of random policies
    tends to uniform.
  problems:
    - problem=three_arm policies=3,10,30,100,300,1000,10000,100000
    - problem=random problem.resample=true arms=10 policies=3,10,30,100,300,1000,10000
clusters: 1
budgets: [100, 1000, 10000]
repeats: 10
