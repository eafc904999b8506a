# Targeting rules over segments of unequal size
name: segments
seed: 0  # of the instance
resample: false  # draw a new instance for every seed
segments: 50  # X, the number of contexts
noise: bernoulli  # gaussian, bernoulli, ratings (1 to 3) or deterministic
click_rate: 0.3  # typical success rate where noise=bernoulli
