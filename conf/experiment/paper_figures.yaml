# @package _global_
study:
  description: "The paper's two figures: M·σ_c² against M, and regret against n with Monte Carlo."
  methods:
    - clusters=1,5,10,20,100,500,1000
budgets: [100, 200, 500, 1000, 2000, 5000, 10000]
