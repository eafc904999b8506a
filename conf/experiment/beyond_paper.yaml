# @package _global_
study:
  description: >-
    Every method against the paper's at its best cluster count in hindsight, with one setting for
    all problems.
  baseline: {design: barycenter, estimator: ips, allocation: equal, clustering: hellinger_kmeans}
  # Instances that played no part in developing the methods.
  # Click rates of 1% differ by less than the usual ε.
  problems:
    - problem=paper problem.label=groups problem.seed=11
    - problem=paper problem.label=own_bonus problem.seed=12 problem.bonus=per_policy
    - problem=lone_best problem.label=lone_winner problem.seed=13
    - problem=random problem.label=no_groups problem.seed=14 policies=300 arms=50
    - problem=random problem.label=ratings problem.seed=15 policies=200 arms=27 problem.noise=ratings
    - problem=paper problem.label=rare_clicks problem.seed=1 problem.noise=bernoulli epsilon=0.0005
    - problem=random problem.label=many_arms policies=20 arms=2000 problem.seed=1
    - >-
      problem=random problem.label=near_identical policies=200 arms=50 problem.seed=1
      problem.logit_std=0.15 problem.shared_logit_std=1.5
  methods:
    - clusters=1,2,3,4,5,6,8,10,12,14,16,20,30,50
    - clusters=auto seeds=5 repeats=60
    - clusters=10 clustering=kl_kmeans
    - clusters=10 allocation=weighted
    - clusters=1 estimator=snips,arm_means
    - clusters=10 estimator=pooled,arm_means
    - clusters=1 design=minimax estimator=ips,arm_means
    - clusters=1 design=uniform,chi2,hellinger,rivals estimator=arm_means
    - clusters=1 design=halving estimator=ips seeds=10 repeats=40
    - clusters=1 design=halving estimator=arm_means
    - clusters=1 design=adaptive estimator=arm_means
budgets: [256, 1024, 4096, 16384, 65536]
repeats: 200
