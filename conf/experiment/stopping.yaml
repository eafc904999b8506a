# @package _global_
defaults:
  - override /stopping: anytime
study:
  description: >-
    Samples to a certified winner under one stopping rule: the designs against the paper's method
    and the lower bound.
  baseline: {design: barycenter, estimator: ips, allocation: equal, clustering: hellinger_kmeans}
  # The first five of beyond_paper.
  problems:
    - problem=paper problem.label=groups problem.seed=11
    - problem=paper problem.label=own_bonus problem.seed=12 problem.bonus=per_policy
    - problem=lone_best problem.label=lone_winner problem.seed=13
    - problem=random problem.label=no_groups problem.seed=14 policies=300 arms=50
    - problem=random problem.label=ratings problem.seed=15 policies=200 arms=27 problem.noise=ratings
  methods:
    - clusters=1 design=adaptive estimator=arm_means stopping.runs=10
    - clusters=1 design=minimax,uniform estimator=arm_means
    - clusters=1
    - clusters=3,6,12 stopping.runs=1
budgets: [1024, 16384]
seeds: 10
repeats: 20
