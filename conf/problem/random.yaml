# Softmax policies of i.i.d. normal logits
name: random
seed: 0  # of the instance
resample: false  # draw a new instance for every seed
logit_std: 2.0  # spread of each policy's own logits
shared_logit_std: 0.0  # spread of logits that all policies share
noise: gaussian  # gaussian, bernoulli, ratings (1 to 3) or deterministic
click_rate: 0.01  # typical success rate where noise=bernoulli
