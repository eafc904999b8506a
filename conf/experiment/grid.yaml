# @package _global_
study:
  description: "The paper's problem over policy counts, arm counts, cluster counts and clusterings."
  problems:
    - policies=100,1000,10000 arms=10,100
  methods:
    - clusters=1
    - clusters=3,10,30,100 clustering=hellinger_kmeans,kl_medoids
budgets: [100, 1000, 10000, 100000]
