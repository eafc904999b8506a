# Importance sampling on all samples, against the mixture of behavior policies
name: pooled
