# Importance sampling on each cluster's own samples, with weights normalised by their sum
name: snips
