# FasterPAM on KL(policy ‖ medoid)
name: kl_medoids
starts: 5  # the best of this many starts is kept
