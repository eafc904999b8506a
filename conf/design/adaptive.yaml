# Batches aimed at the leader's rivals; needs clusters=1 and arm_means or pooled
name: adaptive
batches: 10  # deployments that the budget is split into
