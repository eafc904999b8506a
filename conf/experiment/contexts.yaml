# @package _global_
study:
  description: >-
    Policies that depend on the context: the methods against the paper's at its best cluster count
    in hindsight, against uniform logging and against an A/B/n test, with one setting for all.
  baseline:
    {design: barycenter, estimator: ips, allocation: equal, clustering: hellinger_kmeans,
     choose_contexts: false}
  # Instances that played no part in developing the methods.
  problems:
    - problem=segments problem.label=targeting policies=40 arms=5 problem.seed=7 epsilon=0.005
    - problem=digits policies=40 problem.seed=7 epsilon=0.01
  methods:
    - clusters=1 repeats=400
    - clusters=2,4,8 seeds=5 repeats=60
    - clusters=all
    - clusters=1 design=uniform repeats=50
    - clusters=1 estimator=dr estimator.features=false repeats=100
    - clusters=1 design=disagreement estimator=dr estimator.features=false repeats=300
    - >-
      clusters=1 design=disagreement estimator=dr estimator.features=false choose_contexts=true
      seeds=3
    - >-
      clusters=1 design=adaptive design.batches=5 estimator=dr estimator.features=false
      choose_contexts=true seeds=5 repeats=60
budgets: [256, 1024, 4096]
seeds: 10
repeats: 100
