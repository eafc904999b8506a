# Lloyd's steps under KL
name: kl_kmeans
starts: 5  # the best of this many starts is kept
