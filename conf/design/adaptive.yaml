# Batches aimed at the leader's rivals; needs clusters=1, and any estimator but ips and snips
name: adaptive
batches: 10  # deployments that the budget is split into
