# The paper's experiment: six groups of softmax policies
name: paper
seed: 1521  # of the instance; this one has the best value of the paper, 2.33
resample: false  # draw a new instance for every seed
bonus: per_group  # draw the bonus on preferred arms per_group or per_policy
noise: gaussian  # gaussian, bernoulli, ratings (1 to 3) or deterministic
click_rate: 0.01  # typical success rate where noise=bernoulli
